"""A set of Gaussians: the parameters that every model in the package is built on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from sslspeech.errors import InputError
from sslspeech.models.covariance import Covariance

SPREAD = 0.5  # Deviations by which the first means of a mixture are scattered.


@dataclass(frozen=True)
class Constraints:
    """What estimation may do to a set of Gaussians.

    Attributes:
        variance_floor: Least variance in any direction, as a share of the data's variance.
        min_occupancy: A Gaussian with fewer rows than this keeps its covariance.
        shrinkage: Pseudo-observations that pull each covariance toward `Gaussians.anchor`.
        rank: The means lie in an affine subspace of this dimension. Needs tied covariances.
    """

    variance_floor: float = 1e-4
    min_occupancy: float = 3.0
    shrinkage: float = 0.0
    rank: int | None = None

    def __post_init__(self) -> None:
        if not 0 < self.variance_floor < math.inf:
            raise InputError(f"variance_floor must be positive, not {self.variance_floor}")
        if not 0 <= self.shrinkage < math.inf:
            raise InputError(f"shrinkage must be zero or more, not {self.shrinkage}")
        if self.rank is not None and self.rank < 1:
            raise InputError(f"rank must be at least 1, not {self.rank}")


class Gaussians(nn.Module):
    """G Gaussians in D dimensions, in float64, initially standard normal.

    All parameters describe *standardized* features, `(x - center) / scale`, so that float32
    scoring is safe whatever the features' offset and unit. Densities are those of `x` itself.

    Attributes:
        standard_means: [G, D]. A state dict has them as `means`.
        log_factors: Cholesky factors of the covariances with the log of their diagonal, so that
            any value is valid; for diagonal covariances, log standard deviations.
        anchor: The covariance that shrinkage pulls toward, [1, D] or [1, D, D].
    """

    center: Tensor
    scale: Tensor
    anchor: Tensor

    def __init__(
        self,
        count: int,
        dimension: int,
        covariance: Covariance | str = Covariance.DIAG,
        constraints: Constraints | None = None,
    ) -> None:
        super().__init__()
        self.covariance = kind = Covariance(covariance)
        self.constraints = constraints or Constraints()
        if self.constraints.rank is not None and not kind.is_tied:
            raise InputError(f"rank needs covariance tied or tied_diag, not {kind.value}")
        ones = torch.ones(dimension, dtype=torch.float64)
        self.standard_means = nn.Parameter(ones.new_zeros(count, dimension))
        factors = kind.from_diagonal(ones.new_zeros(1 if kind.is_tied else count, dimension))
        self.log_factors = nn.Parameter(factors)
        self.register_buffer("center", torch.zeros_like(ones))
        self.register_buffer("scale", ones)
        self.register_buffer("anchor", kind.from_diagonal(ones[None].clone()))
        self._register_state_dict_hook(_store_means)
        self._register_load_state_dict_pre_hook(_load_means)

    @classmethod
    @torch.no_grad()
    def of_groups(
        cls, rows: Tensor, groups: Tensor, sizes: Sequence[int], covariance: str = "diag"
    ) -> "Gaussians":
        """Return `sizes[k]` Gaussians around the mean of each group k of rows [N, D].

        All have the variances within the groups. A group without rows has the mean of all rows.
        """
        if not len(rows) or not rows.isfinite().all():
            raise InputError("the data must have at least one row, and only finite numbers")
        gaussians = cls(sum(sizes), rows.shape[1], covariance).to(rows.device)
        # The centre is rounded to the rows' dtype, so that scoring subtracts exactly this.
        gaussians.center.copy_(rows.double().mean(0).to(rows.dtype))
        deviations = rows.double().std(0, correction=0).float()
        gaussians.scale.copy_(deviations.where(deviations > 0, 1.0))
        rows = gaussians.standardize(rows.double())
        counts = groups.bincount(minlength=len(sizes))
        means = rows.new_zeros(len(sizes), rows.shape[1]).index_add_(0, groups, rows)
        means /= counts.clamp(min=1)[:, None]
        # One pseudo-observation of the data's own variance serves when every group is one row.
        variances = (1 + (rows - means[groups]).square().sum(0)) / (1 + len(rows))
        repeats = torch.tensor(sizes, device=rows.device)
        means = means.repeat_interleave(repeats, 0)
        is_mixed = (repeats > 1).repeat_interleave(repeats)[:, None]
        means += is_mixed * SPREAD * variances.sqrt() * torch.randn_like(means)
        gaussians.assign(means, gaussians.covariance.from_diagonal(variances[None]))
        return gaussians

    @property
    def means(self) -> Tensor:
        """The means [G, D] in the data's own units. To change them, set `standard_means`."""
        return self.center + self.scale * self.standard_means

    @property
    def count(self) -> int:
        """G, the number of Gaussians."""
        return self.standard_means.shape[0]

    @property
    def dimension(self) -> int:
        """D, the number of features."""
        return self.standard_means.shape[1]

    def standardize(self, features: Tensor) -> Tensor:
        """Map features [N, D] to the space of the parameters, keeping their dtype."""
        return (features - self.center.to(features.dtype)) / self.scale.to(features.dtype)

    def factors(self) -> Tensor:
        """Lower Cholesky factors of the covariances (standard deviations, if diagonal)."""
        diagonal = self.covariance.diagonal(self.log_factors).exp()
        if not self.covariance.is_matrix:
            return diagonal
        return self.log_factors.tril(-1) + torch.diag_embed(diagonal)

    def whiteners(self) -> Tensor:
        """Inverses of `factors`: they map each Gaussian to unit covariance."""
        factors = self.factors()
        if not self.covariance.is_matrix:
            return factors.reciprocal()
        identity = torch.eye(self.dimension, dtype=factors.dtype, device=factors.device)
        return torch.linalg.solve_triangular(factors, identity[None], upper=False)

    def covariances(self) -> Tensor:
        """The covariances, shaped as `Covariance` describes."""
        factors = self.factors()
        return factors @ factors.mT if self.covariance.is_matrix else factors.square()

    def precisions(self) -> Tensor:
        """Inverses of the covariances."""
        whiteners = self.whiteners()
        return whiteners.mT @ whiteners if self.covariance.is_matrix else whiteners.square()

    def log_normalizers(self) -> Tensor:
        """Each Gaussian's log-density at its mean, [G] or, if tied, [1]."""
        volume = self.covariance.diagonal(self.log_factors).sum(1) + self.scale.log().sum()
        return -volume - 0.5 * self.dimension * math.log(2 * math.pi)

    @torch.no_grad()
    def sample(self, indices: Tensor) -> Tensor:
        """Draw a row from each of these Gaussians, [N, D], in the data's own units."""
        rows, factors = self.standard_means[indices], self.factors()
        for index in indices.unique():
            is_own, factor = indices == index, factors[0 if self.covariance.is_tied else index]
            noise = torch.randn_like(rows[is_own])
            rows[is_own] += noise @ factor.T if self.covariance.is_matrix else noise * factor
        return self.center + self.scale * rows

    @torch.no_grad()
    def draw_means(self, seed: int | None) -> None:
        """Draw standard normal means, from a seed or else from torch's own generator."""
        self.standard_means.normal_(
            generator=None if seed is None else torch.Generator().manual_seed(seed)
        )

    @torch.no_grad()
    def assign(self, means: Tensor, covariances: Tensor) -> None:
        """Set the parameters from means and positive definite covariances (standardized)."""
        self.standard_means.copy_(means)
        if self.covariance.is_matrix:
            factors = torch.linalg.cholesky_ex(covariances).L
            diagonal = self.covariance.diagonal(factors).log()
            self.log_factors.copy_(factors.tril(-1) + torch.diag_embed(diagonal))
        else:
            self.log_factors.copy_(0.5 * covariances.log())

    @torch.no_grad()
    def select(self, indices: Tensor) -> "Gaussians":
        """A new set holding copies of the Gaussians at `indices`, which may repeat."""
        chosen = Gaussians(len(indices), self.dimension, self.covariance, self.constraints)
        state = self.state_dict()
        state["means"] = self.standard_means[indices]
        if not self.covariance.is_tied:
            state["log_factors"] = self.log_factors[indices]
        chosen.to(self.standard_means.device).load_state_dict(state)
        return chosen


def _store_means(_: Gaussians, state: Any, prefix: str, metadata: object) -> None:
    """Name the standardized means as model folders do, in their place among the keys."""
    state[f"{prefix}means"] = state.pop(f"{prefix}standard_means")
    for name in ("log_factors", "center", "scale", "anchor"):
        state[prefix + name] = state.pop(prefix + name)


def _load_means(state: Any, prefix: str, *_: object) -> None:
    if f"{prefix}means" in state:
        state[f"{prefix}standard_means"] = state.pop(f"{prefix}means")
