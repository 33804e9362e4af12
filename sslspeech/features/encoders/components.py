"""Reducing an encoder's wide states to the few directions that follow the sounds of speech."""

import torch
from torch import Tensor
from torch.nn import functional

LEAST_VARIANCE = 1e-8  # Of the first component's. A direction with less holds only rounding.


def normalized(states: Tensor, layers: int) -> Tensor:
    """Each layer's state at zero mean and unit variance, since a few are far larger than most."""
    parts = states.float().unflatten(-1, (layers, -1))
    return functional.layer_norm(parts, parts.shape[-1:]).flatten(-2)


class StateMoments:
    """Sums over normalized states, and if asked over the `steps` from each to the next."""

    def __init__(self, steps: bool = False) -> None:
        self.count, self.steps = 0, steps
        self._sum = self._products = self._step_products = torch.zeros((), dtype=torch.float64)

    def add(self, states: Tensor) -> None:
        """Add a stretch of consecutive states [T, width]."""
        rows = states.double()
        self.count, self._sum = self.count + len(rows), self._sum + rows.sum(0)
        self._products = self._products + rows.T @ rows
        if self.steps:
            steps = rows.diff(dim=0)
            self._step_products = self._step_products + steps.T @ steps

    @property
    def mean(self) -> Tensor:
        """[width]."""
        return self._sum / self.count

    @property
    def covariance(self) -> Tensor:
        """[width, width]."""
        return self._products / self.count - self.mean.outer(self.mean)

    def components(self, dimension: int) -> Tensor:
        """An affine map [dimension, width + 1], by PCA of the standardized states.

        With `steps`, a direction's variance is weighed against that of its steps too, as in slow
        feature analysis. Clustering needs that, to pass over directions that only flicker.

        There are fewer rows if the states vary in fewer directions. Each normalized layer has one
        in which they hold only rounding errors, and LDA would magnify those to unit variance.
        """
        mean, covariance = self.mean, self.covariance
        noise = covariance.diagonal().clamp(min=1e-8).diag() + self._step_products / self.count
        whitening = torch.linalg.inv(torch.linalg.cholesky(noise))
        variances, vectors = torch.linalg.eigh(whitening @ covariance @ whitening.T)
        varying = int((variances > LEAST_VARIANCE * variances[-1]).sum())
        matrix = vectors.T.flip(0)[: max(1, min(dimension, varying))] @ whitening
        # An eigenvector's sign is arbitrary, and would differ between machines.
        matrix = matrix * matrix.gather(1, matrix.abs().argmax(1, True)).sign()
        return torch.cat([matrix, -(matrix @ mean)[:, None]], 1).float()
