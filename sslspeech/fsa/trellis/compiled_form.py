"""Forward-backward over one utterance on the CPU, in logs, which suits any graph."""

import math

import numba
import numpy as np

from sslspeech.fsa.graphs.arcs import FINAL, Fsa
from sslspeech.runtime.simd import wide_exp

# The backward pass does not go on from a smaller posterior, for float32 and for float64 scores.
NEGLIGIBLE = 1e-11, 1e-22
FARTHEST = 24  # A term that is so far behind adds less to a sum than the table's own error.
STEPS = 64  # Rows of the table for each unit of distance.


def _series_table() -> np.ndarray:
    """Return the Taylor series of log(1 + exp(-d)) up to its cube, at each step of d."""
    share = 1 / (1 + np.exp(np.arange(FARTHEST * STEPS + 1) / STEPS))
    curvature = share * (1 - share)
    terms = -np.log1p(-share), -share, curvature / 2, curvature * (2 * share - 1) / 6
    return np.stack(terms, 1)


SERIES = _series_table()


def forward_backward(fsa: Fsa, scores: np.ndarray, occupancy: np.ndarray, beam: float) -> float:
    """Return the log-sum over paths, and add each column's posterior to `occupancy` [T, C]."""
    return float(_with_logs(*fsa.arrays, scores, occupancy, beam))


@numba.njit(cache=True, nogil=True)
def log_add(first: float, second: float) -> float:
    """Return log(exp(first) + exp(second))."""
    high, low = max(first, second), min(first, second)
    return high + math.log1p(math.exp(low - high)) if low - high > -37.0 else high


@numba.njit(cache=True, fastmath={"contract"}, error_model="numpy", forceinline=True)
def _quick_log_add(first: float, second: float) -> float:
    """Return `log_add` to within 1e-10, from a table."""
    high, distance = max(first, second), abs(first - second)
    if not distance < FARTHEST:
        return high
    row = np.uint64(distance * STEPS + 0.5)
    rest = distance - row / STEPS
    series = SERIES[row, 1] + rest * (SERIES[row, 2] + rest * SERIES[row, 3])
    return high + SERIES[row, 0] + rest * series


@numba.njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def forward(
    offsets: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    scores: np.ndarray,
    beam: float,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the log-sums of paths into each state [T + 1, S], ending there [S], and of all."""
    frames, states = len(scores), len(offsets) - 1
    alphas = np.full((frames + 1, states), -np.inf)
    alphas[0, 0], best = 0.0, 0.0
    for t in range(frames):
        frame, alpha, following = scores[t], alphas[t], alphas[t + 1]
        cutoff, best = best - beam, -np.inf
        for state in range(states):
            if not alpha[state] > cutoff:
                alpha[state] = -np.inf
                continue
            for a in range(np.uint64(offsets[state]), np.uint64(offsets[state + 1])):
                if labels[a] != FINAL:
                    target = np.uint64(targets[a])
                    score = alpha[state] + weights[a] + frame[np.uint64(labels[a])]
                    if scores.itemsize == 8:
                        following[target] = log_add(following[target], score)
                    else:
                        following[target] = _quick_log_add(following[target], score)
                    best = max(best, score)

    endings = np.full(states, -np.inf)
    for state in range(states):
        for a in range(offsets[state], offsets[state + 1]):
            if labels[a] == FINAL:
                endings[state] = log_add(endings[state], alphas[frames, state] + weights[a])
    total = -np.inf
    for ending in endings:
        total = log_add(total, ending)
    return alphas, endings, total


@numba.njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def _with_logs(
    offsets: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    scores: np.ndarray,
    occupancy: np.ndarray,
    beam: float,
) -> float:
    frames, states = len(scores), len(offsets) - 1
    alphas, endings, total = forward(offsets, targets, labels, weights, scores, beam)
    if total == -np.inf:
        return total

    # Each state's posterior is shared among the arcs into it, as they made up its α.
    shares, earlier = np.exp(endings - total), np.empty(states)
    least = NEGLIGIBLE[scores.itemsize // 8]
    for t in range(frames - 1, -1, -1):
        frame, alpha, following, written = scores[t], alphas[t], alphas[t + 1], occupancy[t]
        for state in range(states):
            earlier[state] = 0.0
            if alpha[state] == -np.inf:
                continue
            for a in range(np.uint64(offsets[state]), np.uint64(offsets[state + 1])):
                target, label = np.uint64(targets[a]), np.uint64(labels[a])
                if shares[target] > least and labels[a] != FINAL:
                    behind = alpha[state] + weights[a] + frame[label] - following[target]
                    posterior = shares[target] * wide_exp(min(behind, 0.0))
                    written[label] += posterior
                    earlier[state] += posterior
        shares, earlier = earlier, shares
    return total
