"""Summaries over folds, McNemar's test, and the paired bootstrap."""

import math
import statistics
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr

SIGNIFICANT = 0.05  # A p-value below this is not put down to chance.
INTERVAL_DRAWS = 2000
MAX_DRAWN_ITEMS = 4_000_000  # In memory at once.


class Mean(NamedTuple):
    """A mean over folds and its standard error, which is None for a single fold."""

    value: float
    error: float | None = None

    def __str__(self) -> str:
        return f"{self.value:.2f}" + ("" if self.error is None else f" ± {self.error:.2f}")


def mean_over_folds(values: Iterable[float]) -> Mean:
    """Return the mean and its standard error, which is the sample standard deviation over √n."""
    listed = list(values)
    error = statistics.stdev(listed) / math.sqrt(len(listed)) if len(listed) > 1 else None
    return Mean(statistics.fmean(listed), error)


def mcnemar(first_correct: ArrayLike, second_correct: ArrayLike) -> float:
    """Return the exact two-sided p-value that two systems are equally good on the same items."""
    first, second = np.asarray(first_correct, bool), np.asarray(second_correct, bool)
    wins, losses = int((first & ~second).sum()), int((~first & second).sum())
    return min(1.0, 2 * float(bdtr(min(wins, losses), wins + losses, 0.5)))


def paired_bootstrap(differences: ArrayLike, draws: int = 10_000) -> float:
    """Return the two-sided p-value that per-item differences between two systems sum to zero.

    Items are drawn with replacement (Bisani and Ney, 2004). The least it can be is about 2 / draws.
    """
    values, counts = np.unique(np.asarray(differences, float), return_counts=True)
    random = np.random.default_rng(0)
    totals = random.multinomial(counts.sum(), counts / counts.sum(), draws) @ values
    return min(1.0, 2 * float(1 + min((totals <= 0).sum(), (totals >= 0).sum())) / (1 + draws))


def pool_folds(rows: Sequence[ArrayLike], values: Sequence[ArrayLike]) -> np.ndarray:
    """Pool the folds' `values` so that each row counts once, as McNemar's test assumes.

    A row that several folds scored takes its value from one of them, drawn by a fixed seed.
    """
    pooled = np.concatenate([np.asarray(fold) for fold in rows])
    order = np.random.default_rng(0).permutation(len(pooled))
    _, first = np.unique(pooled[order], return_index=True)
    return np.concatenate([np.asarray(fold) for fold in values])[order[first]]


def format_p(p: float) -> str:
    """Format a p-value to two significant digits."""
    return "< 1e-300" if p < 1e-300 else f"{p:.2g}"


def bootstrap_interval(values: ArrayLike, groups: Sequence[str]) -> tuple[float, float, float]:
    """Return the mean, and its 95% interval when whole groups are drawn with replacement."""
    owners = np.unique(groups, return_inverse=True)[1]
    sums = np.bincount(owners, np.asarray(values, float))
    sizes = np.bincount(owners)
    return float(sums.sum() / sizes.sum()), *ratio_interval(sums, sizes)


def ratio_interval(sums: ArrayLike, sizes: ArrayLike) -> tuple[float, float]:
    """Return the 95% interval of the total of `sums` over that of `sizes`, by redrawing items."""
    sums, sizes = np.asarray(sums), np.asarray(sizes)
    random = np.random.default_rng(0)
    ratios: list[float] = []
    draws_at_once = min(INTERVAL_DRAWS, max(1, MAX_DRAWN_ITEMS // len(sums)))
    while len(ratios) < INTERVAL_DRAWS:
        drawn = random.integers(len(sums), size=(draws_at_once, len(sums)))
        ratios += (sums[drawn].sum(1) / sizes[drawn].sum(1).clip(min=1)).tolist()
    low, high = np.quantile(ratios, [0.025, 0.975])
    return float(low), float(high)
