"""Reducing an encoder's wide states to the few directions that follow the sounds of speech."""

import torch
from torch import Tensor
from torch.nn import functional


def normalized(states: Tensor, layers: int) -> Tensor:
    """Each layer's state at zero mean and unit variance, since a few are far larger than most."""
    parts = states.float().unflatten(1, (layers, -1))
    return functional.layer_norm(parts, parts.shape[-1:]).flatten(1)


class StateMoments:
    """Sums over normalized states, and over the steps from each to the next."""

    def __init__(self) -> None:
        self.count = 0
        self._sum = self._products = self._step_products = torch.zeros((), dtype=torch.float64)

    def add(self, states: Tensor) -> None:
        """Add a stretch of consecutive states [T, width]."""
        rows = states.double()
        steps = rows.diff(dim=0)
        self.count, self._sum = self.count + len(rows), self._sum + rows.sum(0)
        self._products = self._products + rows.T @ rows
        self._step_products = self._step_products + steps.T @ steps

    def components(self, dimension: int, slow: bool) -> Tensor:
        """An affine map [dimension, width + 1], by PCA of the standardized states.

        With `slow`, a direction's variance is weighed against that of its steps too, as in slow
        feature analysis. Clustering needs that, to pass over directions that only flicker.
        """
        mean = self._sum / self.count
        covariance = self._products / self.count - mean.outer(mean)
        noise = (
            covariance.diagonal().clamp(min=1e-8).diag() + slow * self._step_products / self.count
        )
        whitening = torch.linalg.inv(torch.linalg.cholesky(noise))
        vectors = torch.linalg.eigh(whitening @ covariance @ whitening.T).eigenvectors
        matrix = vectors.T.flip(0)[:dimension] @ whitening
        # An eigenvector's sign is arbitrary, and would differ between machines.
        matrix = matrix * matrix.gather(1, matrix.abs().argmax(1, True)).sign()
        return torch.cat([matrix, -(matrix @ mean)[:, None]], 1).float()
