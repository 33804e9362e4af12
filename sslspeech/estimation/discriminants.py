"""Projections that keep what tells classes apart: LDA, and its heteroscedastic form."""

import torch
from torch import Tensor

from sslspeech.estimation.transforms import RowStatistics, maximize_rows
from sslspeech.runtime import ranks
from sslspeech.runtime.precision import exact_products
from sslspeech.runtime.ragged import group_sum

RIDGE = 1e-5
KEPT_BITS = 30
HLDA_ITERATIONS = 10
HLDA_SMOOTHING = 100.0  # Frames that pull each class's covariance toward the pooled one.


class ClassMoments:
    """Sums of frames by class, and of their outer products: pooled, or `per_class` for HLDA."""

    def __init__(self, classes: int, dimension: int, per_class: bool, device: torch.device) -> None:
        self.counts = torch.zeros(classes, dtype=torch.float64, device=device)
        self.sums = self.counts.new_zeros(classes, dimension)
        self.squares = self.counts.new_zeros(classes if per_class else 1, dimension, dimension)

    def add(self, frames: Tensor, classes: Tensor, weights: Tensor) -> None:
        """Add frames [N, D] of the given classes [N]."""
        weighted = frames * weights[:, None]
        self.counts += group_sum(weights.double(), classes, len(self.counts))
        self.sums += group_sum(weighted.double(), classes, len(self.counts))
        with exact_products(frames.device):
            if len(self.squares) == 1:
                self.squares += weighted.double().T @ frames.double()
                return
            # In runs of 32 frames of one class, the outer products are one batched product.
            order, sizes = classes.argsort(), torch.bincount(classes, minlength=len(self.counts))
            runs, owners = (sizes + 31) // 32, classes.sort().values
            places = torch.arange(len(order), device=frames.device)
            places += (32 * (runs.cumsum(0) - runs) - sizes.cumsum(0) + sizes)[owners]
            left, right = (
                group_sum(x[order], places, 32 * int(runs.sum())).view(-1, 32, frames.shape[1])
                for x in (weighted, frames)
            )
            self.squares.index_add_(0, torch.repeat_interleave(runs), (left.mT @ right).double())

    def pool(self) -> None:
        """Add what the other ranks have added, and drop the bits that depend on the order.

        An eigenproblem magnifies those, and training would turn them into other splits and trees.
        """
        totals = ranks.all_reduce((self.counts, self.sums, self.squares))
        self.counts, self.sums, self.squares = map(_rounded, totals)

    def means(self) -> Tensor:
        """Each class's, [classes, D]."""
        return self.sums / self.counts.clamp(min=1e-10)[:, None]

    def covariances(self) -> tuple[Tensor, Tensor, Tensor]:
        """The overall mean, the total covariance, and the pooled covariance within classes."""
        count, squares = self.counts.sum(), self.squares.sum(0)
        mean = self.sums.sum(0) / count
        total = squares / count - mean.outer(mean)
        within = (squares - self.means().T @ self.sums) / count
        ridge = torch.diag(RIDGE * total.diagonal() + 1e-10)
        return mean, total + ridge, within + ridge


def lda(moments: ClassMoments, dimension: int) -> Tensor:
    """The transform [dimension, D + 1] to the best directions; classes get unit variance."""
    mean, total, within = moments.covariances()
    return _centered(_all_directions(total, within)[:dimension], mean)


def hlda(moments: ClassMoments, dimension: int) -> Tensor:
    """Like `lda`, but classes may differ in variance too (Kumar and Andreou, 1998)."""
    mean, total, within = moments.covariances()
    counts, size = moments.counts, len(mean)
    scatter = moments.squares - moments.sums[:, :, None] * moments.means()[:, None]
    smoothed = scatter + HLDA_SMOOTHING * within
    covariances = (smoothed / (counts + HLDA_SMOOTHING)[:, None, None]).flatten(1)
    matrix, count = _all_directions(total, within), counts.sum()
    for _ in range(HLDA_ITERATIONS):
        kept, dropped = matrix[:dimension], matrix[dimension:]
        variances = (kept[:, :, None] * kept[:, None]).flatten(1) @ covariances.T
        shared = count * total / ((dropped @ total) * dropped).sum(1)[:, None, None]
        quadratic = torch.cat([((counts / variances) @ covariances).view(-1, size, size), shared])
        rows = RowStatistics(count[None], torch.zeros_like(matrix)[None], quadratic[None])
        matrix = maximize_rows(rows, matrix[None], sweeps=3)[0]
    kept = matrix[:dimension]
    return _centered(kept / ((kept @ within) * kept).sum(1, keepdim=True).sqrt(), mean)


def _rounded(values: Tensor) -> Tensor:
    step = torch.exp2(torch.frexp(values).exponent.double() - KEPT_BITS)
    return (values / step).round() * step


def _all_directions(total: Tensor, within: Tensor) -> Tensor:
    whitener = torch.linalg.inv(torch.linalg.cholesky(within))
    return torch.linalg.eigh(whitener @ total @ whitener.T).eigenvectors.flip(1).T @ whitener


def _centered(matrix: Tensor, mean: Tensor) -> Tensor:
    return torch.cat([matrix, -(matrix @ mean)[:, None]], 1)
