"""Linear transforms of features and of means, from their statistics (Gales, 1998 and 1999).

A transform [D, D + 1] has its offset in the last column. Models here keep their Gaussians in the
features' own coordinates, so no standardization enters.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from sslspeech.estimation.statistics import Statistics
from sslspeech.models.gaussians import Gaussians
from sslspeech.runtime.fused import FusedOperation
from sslspeech.runtime.precision import exact_products

SWEEPS = 10
OUTER_BLOCK_VALUES = 1 << 22
ACCELERATOR_BLOCK_VALUES = 1 << 27
RIDGE = 1e-6


@dataclass(frozen=True)
class RowStatistics:
    """S problems: maximize `count · log|det A| + Σ_i (w_i · linear_i - w_i' quadratic_i w_i / 2)`.

    Attributes:
        counts: [S].
        linear: [S, D, E], for the rows w_i of a transform [D, E] whose first D columns are A.
        quadratic: [S, D, E, E].
    """

    counts: Tensor
    linear: Tensor
    quadratic: Tensor

    @classmethod
    def zeros(cls, count: int, gaussians: Gaussians) -> "RowStatistics":
        """Those of no frames, for `count` transforms with an offset."""
        size, new = gaussians.dimension, gaussians.standard_means.new_zeros
        return cls(new(count), new(count, size, size + 1), new(count, size, size + 1, size + 1))

    def add_to(self, problems: Tensor, other: "RowStatistics") -> None:
        """Add each of `other`'s to its own of these `problems`, in place."""
        for own, more in zip(vars(self).values(), vars(other).values(), strict=True):
            own.index_add_(0, problems, more)

    def __add__(self, other: "RowStatistics") -> "RowStatistics":
        return RowStatistics(
            self.counts + other.counts, self.linear + other.linear, self.quadratic + other.quadratic
        )


def identity(dimension: int, like: Tensor) -> Tensor:
    """The transform that changes nothing."""
    return torch.eye(dimension, dimension + 1, dtype=like.dtype, device=like.device)


def _with_one(rows: Tensor) -> Tensor:
    return torch.cat([rows, torch.ones_like(rows[..., :1])], -1)


def frame_statistics(frames: Tensor, natural_sums: Tensor, counts: Tensor) -> RowStatistics:
    """Each utterance's fMLLR statistics, from frames [B, T, D] and their `natural_sums`."""
    size, rows = frames.shape[2], _with_one(frames)
    precisions = -2 * natural_sums[..., size + 1 : 2 * size + 1]
    quadratic = rows.new_zeros(len(rows), size * (size + 1), size + 1)
    values = OUTER_BLOCK_VALUES if frames.device.type == "cpu" else ACCELERATOR_BLOCK_VALUES
    step = max(1, values // quadratic[0].numel() * (size + 1) // len(rows))
    with exact_products(frames.device):
        for block, weights in zip(rows.split(step, 1), precisions.split(step, 1), strict=True):
            quadratic.baddbmm_((weights.unsqueeze(3) * block.unsqueeze(2)).flatten(2).mT, block)
        linear = natural_sums[..., :size].mT @ rows
    quadratic = quadratic.view(len(rows), size, size + 1, -1)
    return RowStatistics(counts, linear.double(), quadratic.double())


@torch.no_grad()
def model_statistics(gaussians: Gaussians, occupancy: Tensor, spread: bool = True) -> RowStatistics:
    """The statistics of pseudo-observations from the model itself, whose best transform is none.

    Without `spread` the frames lie on the means, as MLLR's regressors do.
    """
    means, weights = (
        _with_one(gaussians.standard_means),
        occupancy[:, None] * gaussians.precisions(),
    )
    quadratic = _weighted_products(weights, means, means)
    if spread:
        quadratic.diagonal(0, 1, 2)[:, :-1] += weights.T @ gaussians.covariances()
    linear = (weights * gaussians.standard_means).T @ means
    return RowStatistics(occupancy.sum()[None], linear[None], quadratic[None])


def maximize_rows(statistics: RowStatistics, start: Tensor, sweeps: int = SWEEPS) -> Tensor:
    """Improve transforms [S, D, E] a row at a time, each to its exact optimum given the others."""
    ridge = RIDGE * torch.eye(start.shape[2], dtype=start.dtype, device=start.device)
    inverses = torch.linalg.inv_ex(statistics.quadratic + ridge).inverse
    anchors = (inverses @ statistics.linear.unsqueeze(3)).squeeze(3)
    sweep, transforms = ROW_SWEEP.on(start.device), start
    for _ in range(sweeps):
        transforms = sweep(transforms, inverses, anchors, statistics.counts)
    return transforms


def sweep_rows(current: Tensor, inverses: Tensor, anchors: Tensor, counts: Tensor) -> Tensor:
    """Return transforms [S, D, E] whose rows have each been taken to their optimum once, in turn.

    Args:
        inverses: [S, D, E, E], of the `quadratic` statistics.
        anchors: [S, D, E], the rows that would be best without the determinant.
        counts: [S].
    """
    transforms, size = current.clone(), current.shape[1]
    inverse = torch.linalg.inv_ex(transforms[:, :, :size]).inverse  # `inv` would wait for a GPU.
    for i in range(size):
        cofactor = inverse[:, :, i].clone()
        direction = (inverses[:, i, :, :size] @ cofactor.unsqueeze(2)).squeeze(2)
        a = (direction[:, :size] * cofactor).sum(1, keepdim=True)
        b = (anchors[:, i, :size] * cofactor).sum(1, keepdim=True)
        # Of the two roots, the one that keeps the determinant's sign.
        row = anchors[:, i] + direction * ((b * b + 4 * a * counts[:, None]).sqrt() - b) / (2 * a)
        change = (row - transforms[:, i])[:, None, :size] @ inverse
        inverse = inverse - cofactor.unsqueeze(2) * change / (1 + change[:, :, i : i + 1])
        transforms[:, i] = row
    return transforms


def example_sweep(
    device: torch.device, frames: int, speakers: int = 2, size: int = 5
) -> tuple[Tensor, ...]:
    """Return seeded arguments for `sweep_rows`."""
    generator = torch.Generator().manual_seed(0)
    shape = speakers, size, frames + size + 1, size + 1
    rows = torch.randn(shape, generator=generator, dtype=torch.float64)
    current = identity(size, rows).repeat(speakers, 1, 1)
    anchors = torch.randn(current.shape, generator=generator, dtype=torch.float64) / size
    arguments = (
        current,
        torch.linalg.inv(rows.mT @ rows),
        anchors,
        rows.new_full((speakers,), frames),
    )
    return tuple(x.to(device) for x in arguments)


ROW_SWEEP = FusedOperation(
    "fMLLR and MLLT", sweep_rows, "sslspeech.estimation.transforms_triton:sweep_rows", example_sweep
)


def _weighted_products(weights: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """Return `Σ_g weights[g, d] · left[g]' right[g]` for each d, as [D, E, F]."""
    if weights.device.type == "cpu":  # One at a time they stay in its cache.
        return torch.stack([(left * weight[:, None]).T @ right for weight in weights.T])
    return (weights.T[:, None] * left.T) @ right


@torch.no_grad()
def mllt(gaussians: Gaussians, statistics: Statistics, frames: RowStatistics) -> Tensor:
    """The rotation [D, D + 1] of features and means under which diagonal covariances fit best."""
    means, precisions, size = gaussians.standard_means, gaussians.precisions(), gaussians.dimension
    pulled = statistics.sums - 0.5 * statistics.occupancy[:, None] * means
    cross = _weighted_products(precisions, means, pulled)
    scatter = frames.quadratic.sum(0)[:, :size, :size] - cross - cross.mT
    count = statistics.occupancy.sum()
    rows = RowStatistics(count[None], torch.zeros_like(scatter[:1]), scatter[None])
    start = identity(size, means)
    return torch.cat([maximize_rows(rows, start[None, :, :size])[0], start[:, size:]], 1)


@torch.no_grad()
def mllr_means(
    gaussians: Gaussians, statistics: Statistics, classes: Tensor, prior_frames: float
) -> Tensor:
    """The means [G, D] after one most likely transform for each regression class [G].

    `prior_frames` pseudo-observations, spread over a class's Gaussians, hold it toward no change.
    """
    adapted, means = gaussians.standard_means.clone(), _with_one(gaussians.standard_means)
    for members in (classes == index for index in classes.unique()):
        prior = members * (prior_frames / members.sum())
        occupancy = statistics.occupancy * members + prior
        regressors = model_statistics(gaussians, occupancy, spread=False)
        sums = statistics.sums * members[:, None] + prior[:, None] * gaussians.standard_means
        # Solved for the change, so that directions that the class does not span stay as they are.
        linear = (sums * gaussians.precisions()).T @ means - regressors.linear[0]
        inverse = torch.linalg.pinv(regressors.quadratic[0], 1e-6, hermitian=True)
        change = inverse @ linear.unsqueeze(2)
        adapted[members] += means[members] @ change.squeeze(2).T
    return adapted
