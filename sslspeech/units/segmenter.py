"""Cutting speech where its spectrum changes, by dynamic programming."""

import math
from collections.abc import Sequence

import numba
import numpy as np

LONGEST_SEGMENT = 50  # Frames.
BISECTIONS = 16


@numba.njit(cache=True, nogil=True, fastmath={"reassoc", "contract"})
def segment(frames: np.ndarray, penalty: float, shortest: int, longest: int) -> np.ndarray:
    """Cut `frames` [T, D] into segments, and return their edges from 0 to T.

    The cut has the least squared deviation from the segments' means, plus `penalty` for each.

    `longest` must be at least twice `shortest`. Fewer frames than `shortest` are one segment.
    """
    count, width = frames.shape
    sums = np.zeros((count + 1, width))
    for t in range(count):
        sums[t + 1] = sums[t] + frames[t]
    # The sum of squares is the same however the frames are cut, so only the means' part counts.
    costs, starts = np.full(count + 1, 1e300), np.zeros(count + 1, np.int64)
    costs[0] = 0.0
    for end in range(shortest, count + 1):
        for start in range(max(0, end - longest), end - shortest + 1):
            explained = 0.0
            for d in range(width):
                explained += (sums[end, d] - sums[start, d]) ** 2
            cost = costs[start] + penalty - explained / (end - start)
            if cost < costs[end]:
                costs[end], starts[end] = cost, start
    edges = [count]
    while edges[-1]:
        edges.append(starts[edges[-1]])
    return np.array(edges[::-1])


def fit_penalty(stretches: Sequence[np.ndarray], mean_length: float, shortest: int) -> float:
    """Return the penalty under which segments of `stretches` have about `mean_length` frames."""
    wanted = sum(map(len, stretches)) / mean_length
    low, high = math.log(1e-3), math.log(1e7)
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        penalty = math.exp(middle)
        count = sum(len(segment(x, penalty, shortest, LONGEST_SEGMENT)) - 1 for x in stretches)
        if count > wanted:
            low = middle
        else:
            high = middle
    return math.exp((low + high) / 2)
