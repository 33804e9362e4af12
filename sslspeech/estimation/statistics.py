"""Sufficient statistics of Gaussians. They add, across batches, devices and ranks."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sslspeech.models.covariance import Covariance
from sslspeech.models.gaussians import Gaussians
from sslspeech.runtime.packing import record


@record("Statistics")
@dataclass(frozen=True)
class Statistics:
    """Posterior-weighted moments of standardized rows, in float64.

    Attributes:
        occupancy: [G], the sum of posteriors (γ in the papers).
        sums: [G, D], the weighted sum of rows (x).
        squares: The weighted sum of their outer products (s), shaped as the covariances.
        log_likelihood: Scalar, the total over the rows that were accumulated.
    """

    occupancy: Tensor
    sums: Tensor
    squares: Tensor
    log_likelihood: Tensor

    @classmethod
    def zeros(cls, gaussians: Gaussians) -> "Statistics":
        """The statistics of no data."""
        means = gaussians.standard_means
        return cls(
            means.new_zeros(gaussians.count),
            torch.zeros_like(means),
            torch.zeros_like(gaussians.log_factors),
            means.new_zeros(()),
        )

    @classmethod
    def pseudo_counts(
        cls, kind: Covariance, counts: Tensor, means: Tensor, covariances: Tensor
    ) -> "Statistics":
        """The statistics of `counts` [G] pseudo-observations with the given moments."""
        sums = counts[:, None] * means
        squares = kind.pool(counts) * covariances + kind.outer(sums, means)
        return cls(counts, sums, squares, counts.new_zeros(()))

    def tensors(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The four fields, in order."""
        return self.occupancy, self.sums, self.squares, self.log_likelihood

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(*(a + b for a, b in zip(self.tensors(), other.tensors(), strict=True)))

    def __sub__(self, other: "Statistics") -> "Statistics":
        return self + -1.0 * other

    def __rmul__(self, weight: float) -> "Statistics":
        return Statistics(*(weight * tensor for tensor in self.tensors()))

    def scatter(self, kind: Covariance, means: Tensor) -> Tensor:
        """The weighted sum of outer products of `row - mean`, shaped as the covariances."""
        offsets = self.sums - self.occupancy[:, None] * means
        return self.squares - kind.outer(self.sums, means) - kind.outer(means, offsets)

    def expected_log_density(
        self, gaussians: Gaussians, precisions: Tensor | None = None
    ) -> Tensor:
        """Σ posterior · log N(row; mean, covariance): EM's auxiliary function, differentiable."""
        scatter = self.scatter(gaussians.covariance, gaussians.standard_means)
        peak = (self.occupancy * gaussians.log_normalizers()).sum()
        precisions = gaussians.precisions() if precisions is None else precisions
        return peak - 0.5 * (precisions * scatter).sum()


@record("Accumulators")
@dataclass(frozen=True)
class Accumulators:
    """The three sets of statistics that every objective weights.

    Attributes:
        numerator: Labeled rows, with posteriors over their own class's Gaussians.
        denominator: Labeled rows, with posteriors over all Gaussians.
        unlabeled: Unlabeled rows, with posteriors over all Gaussians.
        weight_counts: [3, W], the occupancy of each mixture weight in each of the three. None
            where every Gaussian has one weight, whose occupancy is the Gaussian's.
    """

    numerator: Statistics
    denominator: Statistics
    unlabeled: Statistics
    weight_counts: Tensor | None = None

    @classmethod
    def zeros(cls, gaussians: Gaussians) -> "Accumulators":
        """The accumulators of no data."""
        empty = Statistics.zeros(gaussians)
        return cls(empty, empty, empty)

    def weight_occupancies(self) -> Tensor:
        """[3, W]: see `weight_counts`."""
        if self.weight_counts is not None:
            return self.weight_counts
        parts = self.numerator, self.denominator, self.unlabeled
        return torch.stack([part.occupancy for part in parts])

    def __add__(self, other: "Accumulators") -> "Accumulators":
        counts = self.weight_counts
        return Accumulators(
            self.numerator + other.numerator,
            self.denominator + other.denominator,
            self.unlabeled + other.unlabeled,
            None if counts is None else counts + other.weight_occupancies(),
        )

    @property
    def f_mmi(self) -> Tensor:
        """log P(labels | labeled rows)."""
        return self.numerator.log_likelihood - self.denominator.log_likelihood

    @property
    def f_ml(self) -> Tensor:
        """log P(unlabeled rows)."""
        return self.unlabeled.log_likelihood
