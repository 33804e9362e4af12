"""The M step: EM and Extended Baum-Welch updates of Gaussians and mixture weights.

Equation numbers are those of Huang and Hasegawa-Johnson (2009).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sslspeech.estimation.statistics import Statistics
from sslspeech.models.gaussians import Gaussians
from sslspeech.models.gmm import GMMBank
from sslspeech.models.mixtures import TiedMixtures
from sslspeech.runtime.ragged import group_sum

# Both hold their mixture weights in one flat list, whose `owners` give the mixture of each.
Mixtures = GMMBank | TiedMixtures

# Below this occupancy a Gaussian has seen nothing: its mean stays, and its weight is floored.
NO_OCCUPANCY = 1e-8


@dataclass(frozen=True)
class Estimate:
    """New parameters for a set of Gaussians, and what had to be done to keep them valid.

    Attributes:
        means: [G, D].
        covariances: Shaped as `Covariance` describes.
        floored: Scalar, how many variances were raised to the floor.
        starved: Scalar, how many Gaussians had too few rows and kept their covariance.
    """

    means: Tensor
    covariances: Tensor
    floored: Tensor
    starved: Tensor


@torch.no_grad()
def maximize(gaussians: Gaussians, statistics: Statistics, lazily: bool = False) -> Estimate:
    """The EM update (equations 13 and 14), within the Gaussians' constraints.

    See `floor_covariances` for `lazily`.
    """
    kind, limits = gaussians.covariance, gaussians.constraints
    occupancy = statistics.occupancy
    seen = (occupancy > NO_OCCUPANCY)[:, None]
    means = torch.where(seen, statistics.sums / occupancy[:, None], gaussians.standard_means)
    if limits.rank is not None:
        means = limit_rank(gaussians, means, occupancy, limits.rank)

    rows = kind.pool(occupancy)
    scatter = statistics.scatter(kind, means) + limits.shrinkage * gaussians.anchor
    starved = rows + limits.shrinkage < max(limits.min_occupancy, NO_OCCUPANCY)
    covariances = torch.where(starved, gaussians.covariances(), scatter / (rows + limits.shrinkage))
    covariances, floored = floor_covariances(gaussians, covariances, lazily)
    return Estimate(means, covariances, floored, starved.sum())


def floor_covariances(
    gaussians: Gaussians, covariances: Tensor, lazily: bool = False
) -> tuple[Tensor, Tensor]:
    """Raise variances (eigenvalues, for matrices) to the floor, and count those raised.

    `lazily` first checks whether any is below it, which is cheaper and rounds differently.
    """
    floor = gaussians.constraints.variance_floor
    if not gaussians.covariance.is_matrix:
        return covariances.clamp(min=floor), (covariances < floor).sum()
    if lazily and covariances.device.type == "cpu":  # A GPU would wait for the answer.
        margins = covariances - floor * torch.eye(gaussians.dimension, dtype=covariances.dtype)
        if not (failures := torch.linalg.cholesky_ex(margins).info).any():
            return covariances, failures.sum()
    values, vectors = torch.linalg.eigh(covariances)
    return (vectors * values.clamp(min=floor)[:, None, :]) @ vectors.mT, (values < floor).sum()


def limit_rank(gaussians: Gaussians, means: Tensor, occupancy: Tensor, rank: int) -> Tensor:
    """The most likely means within an affine subspace, given the current tied covariance.

    This is weighted PCA of the whitened means, as in reduced-rank discriminant analysis.
    """
    kind, occupancy = gaussians.covariance, occupancy.clamp(min=NO_OCCUPANCY)
    center = occupancy @ means / occupancy.sum()
    white = kind.multiply(gaussians.whiteners(), means - center)
    basis = torch.linalg.svd(occupancy.sqrt()[:, None] * white, full_matrices=False).Vh[:rank]
    return center + kind.multiply(gaussians.factors(), white @ basis.T @ basis)


@torch.no_grad()
def constrain(gaussians: Gaussians, occupancy: Tensor) -> None:
    """Bring parameters that a gradient step has moved back within their floor and rank."""
    means, rank = gaussians.standard_means.data, gaussians.constraints.rank
    if rank is not None:
        means = limit_rank(gaussians, means, occupancy, rank)
    gaussians.assign(means, floor_covariances(gaussians, gaussians.covariances())[0])


def log_shrinkage_prior(gaussians: Gaussians, precisions: Tensor) -> Tensor:
    """The term that shrinkage adds to every objective, up to a constant. Differentiable."""
    volume = gaussians.covariance.diagonal(gaussians.log_factors).sum()
    spread = (precisions * gaussians.anchor).sum()
    return -gaussians.constraints.shrinkage * (volume + 0.5 * spread)


@torch.no_grad()
def smoothing_constants(
    gaussians: Gaussians, statistics: Statistics, denominator: Tensor
) -> Tensor:
    """EBW's D, [G]: twice the least that keeps variances positive, and at least `denominator`.

    In whitened coordinates, D rows of the current Gaussian add D·I to the moment matrix
    [[occupancy, pullᵀ], [pull, scatter]], so the least D is minus its smallest eigenvalue. For one
    dimension that is the larger root of a quadratic.
    """
    kind, occupancy, whiteners = gaussians.covariance, statistics.occupancy, gaussians.whiteners()
    offset = kind.multiply(
        whiteners, statistics.sums - occupancy[:, None] * gaussians.standard_means
    )
    scatter = statistics.scatter(kind, gaussians.standard_means)
    scatter = whiteners @ scatter @ whiteners.mT if kind.is_matrix else scatter * whiteners.square()

    if kind.is_tied:
        # No Gaussian has a variance of its own. Keep each occupancy positive, then share out
        # whatever the common covariance lacks of the margin that doubling would give it.
        base = denominator + (-occupancy).clamp(min=0)
        shift = offset / (occupancy + base).clamp(min=NO_OCCUPANCY)[:, None]
        left = scatter - kind.outer(shift, offset)
        smallest = (torch.linalg.eigvalsh(left) if kind.is_matrix else left).amin()
        return base + 2 * (-smallest - base.sum() / 2).clamp(min=0) / gaussians.count
    if kind.is_matrix:
        first_row = torch.cat([occupancy[:, None], offset], 1)[:, None]
        moments = torch.cat([first_row, torch.cat([offset[:, :, None], scatter], 2)], 1)
        least = -torch.linalg.eigvalsh(moments)[:, 0]
    else:
        counts = occupancy[:, None]
        least = 0.5 * (torch.hypot(scatter - counts, 2 * offset) - scatter - counts).amax(1)
    return torch.maximum(2 * least, denominator)


@torch.no_grad()
def extended_baum_welch(
    gaussians: Gaussians, statistics: Statistics, denominator: Tensor, damping: float = 1.0
) -> Estimate:
    """The EBW update (equations 6 to 8): EM after adding D rows of the current Gaussians.

    Args:
        gaussians: The current Gaussians.
        statistics: Everything the objective adds, less what it subtracts.
        denominator: [G], the occupancy that was subtracted.
        damping: Multiplies D. Above 1, the step is shorter.
    """
    smoothing = damping * smoothing_constants(gaussians, statistics, denominator)
    current = Statistics.pseudo_counts(
        gaussians.covariance, smoothing, gaussians.standard_means, gaussians.covariances()
    )
    return maximize(gaussians, statistics + current, lazily=True)


def shares(bank: Mixtures, occupancy: Tensor) -> Tensor:
    """Each component's share of its mixture's occupancy: the EM update of mixture weights."""
    occupancy = occupancy.clamp(min=NO_OCCUPANCY)
    return occupancy / group_sum(occupancy, bank.owners, len(occupancy))[bank.owners]


@torch.no_grad()
def ebw_weights(bank: Mixtures, gains: Tensor, losses: Tensor, loss_weight: Tensor) -> Tensor:
    """The EBW update of mixture weights (equations 10 and 11), [G].

    The derivative is a difference of two shares, so C = 1 always makes it positive.

    Args:
        bank: The current model.
        gains: [G], the occupancy that the objective adds.
        losses: [G], the occupancy that it subtracts.
        loss_weight: Scalar, the subtracted mass over the added mass: 1 for MMI. Below that, the
            current weights make up the difference, which moves the update toward EM's.
    """
    weights = bank.log_weights().exp()
    derivative = shares(bank, gains) - torch.lerp(weights, shares(bank, losses), loss_weight)
    return shares(bank, weights * (derivative + 1))
