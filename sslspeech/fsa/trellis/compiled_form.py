"""Forward-backward over one utterance on the CPU.

Sums of probabilities are several times faster than sums of logs, but underflow where some path
falls far behind, as in every forced alignment. The fast form then hands over to the other.
"""

import math
import threading
from functools import lru_cache
from typing import NamedTuple

import numba
import numpy as np

from sslspeech.fsa.graphs.arcs import FINAL, Fsa, arc_offsets
from sslspeech.runtime.simd import far_exp, largest, wide_exp

SMALLEST_SAFE = 1e-250
# The backward pass does not go on from a smaller posterior, for float32 and for float64 scores.
NEGLIGIBLE = 1e-11, 1e-20
LOWEST_WEIGHT = -100.0  # So that a safe probability times a weight is still a normal number.
DENSE_ENOUGH = 3  # Arcs per state, from which the fast form is worth trying.
HUB_ARCS = 8  # States and slots with so many arcs are joined by a matrix, if it is a quarter full.

_thread = threading.local()


class _LinearMap(NamedTuple):
    """A linear map: a matrix from the elements `rows` to `columns`, and a list of other arcs."""

    rows: np.ndarray
    columns: np.ndarray
    matrix: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray


class _Slots(NamedTuple):
    """Arcs in groups that share a target and a label, and so a frame's score.

    `forward` leads from states to slots, and `finals` to the end. Slot s
    has the arcs from `offsets[s]` up to `offsets[s + 1]` of `sources` and `weights`.
    """

    targets: np.ndarray
    labels: np.ndarray
    finals: np.ndarray
    forward: _LinearMap
    offsets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray


def forward_backward(fsa: Fsa, scores: np.ndarray, occupancy: np.ndarray, beam: float) -> float:
    """The log of the sum over paths. Adds each column's posterior to `occupancy` [T, C]."""
    if len(fsa.labels) >= DENSE_ENOUGH * fsa.states and np.abs(fsa.scores).max() < -LOWEST_WEIGHT:
        slots = _by_slot(fsa)
        workspace = _workspace(len(scores), len(slots.targets))
        total = _with_probabilities(slots, scores, occupancy, workspace)
        if not math.isnan(total):
            return float(total)
    return float(_with_logs(*fsa.arrays, scores, occupancy, beam))


def _workspace(frames: int, slots: int) -> np.ndarray:
    """[frames, slots], reused by this thread: fresh pages would cost as much as the sums."""
    if len(getattr(_thread, "values", ())) < frames * slots:
        _thread.values = np.empty(frames * slots)
    return np.asarray(_thread.values[: frames * slots]).reshape(frames, slots)


@lru_cache(maxsize=2)
def _by_slot(fsa: Fsa) -> _Slots:
    spoken = fsa.labels != FINAL
    finals = np.bincount(fsa.sources[~spoken], np.exp(fsa.scores[~spoken]), fsa.states)
    keys = fsa.targets[spoken].astype(np.int64) << 32 | fsa.labels[spoken]
    slots, slot = np.unique(keys, return_inverse=True)
    sources, weights = fsa.sources[spoken], np.exp(fsa.scores[spoken])
    order = slot.argsort(kind="stable")
    return _Slots(
        (slots >> 32).astype(np.uint32),
        slots.astype(np.uint32),
        finals.astype(float),
        _linear_map(sources, slot, weights),
        arc_offsets(slot[order], len(slots)).astype(np.uint32),
        sources[order].astype(np.uint32),
        weights[order],
    )


def _linear_map(sources: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> _LinearMap:
    hubs = np.minimum(np.bincount(sources)[sources], np.bincount(targets)[targets]) >= HUB_ARCS
    hubs &= 4 * hubs.sum() >= len(np.unique(sources[hubs])) * len(np.unique(targets[hubs]))
    rows, row = np.unique(sources[hubs], return_inverse=True)
    columns, column = np.unique(targets[hubs], return_inverse=True)
    rows = np.append(rows, np.zeros(-len(rows) % 4, int))  # `_apply` takes four at a time.
    matrix = np.zeros((len(rows), len(columns)))
    np.add.at(matrix, (row, column), weights[hubs])
    # By source, so that neighbours seldom add to the same target and wait for each other.
    rest = np.flatnonzero(~hubs)[sources[~hubs].argsort(kind="stable")]
    ends = (x.astype(np.uint32) for x in (rows, columns, sources[rest], targets[rest]))
    return _LinearMap(next(ends), next(ends), matrix, next(ends), next(ends), weights[rest])


@numba.njit(cache=True, fastmath={"contract"}, _nrt=False, forceinline=True)
def _relative(scores: np.ndarray, column: int, peak: float) -> float:
    """exp(score - peak), as exact as the scores are."""
    behind = scores[column] - peak
    return far_exp(np.float32(behind)) if scores.itemsize == 4 else wide_exp(behind)


# Without numba's runtime: counting references to the arrays would cost more than the sum.
@numba.njit(cache=True, fastmath={"contract"}, _nrt=False, forceinline=True)
def _apply(flow: _LinearMap, values: np.ndarray, out: np.ndarray, scratch: np.ndarray) -> None:
    """Write the map of `values` to `out`."""
    rows, columns, matrix, sources, targets, weights = flow
    for j in range(len(out)):
        out[j] = 0.0
    for j in range(len(columns)):
        scratch[j] = 0.0
    for i in range(0, len(rows), 4):
        a, b, c, d = values[rows[i]], values[rows[i + 1]], values[rows[i + 2]], values[rows[i + 3]]
        for j in range(len(columns)):
            first = a * matrix[i, j] + b * matrix[i + 1, j]
            scratch[j] += first + c * matrix[i + 2, j] + d * matrix[i + 3, j]
    for j in range(len(columns)):
        out[columns[j]] = scratch[j]
    for a in range(len(weights)):
        out[targets[a]] += values[sources[a]] * weights[a]


@numba.njit(cache=True, nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
def _with_probabilities(
    slots: _Slots, scores: np.ndarray, occupancy: np.ndarray, workspace: np.ndarray
) -> float:
    """Scaled forward-backward. Returns NaN, and adds nothing, if any probability underflows."""
    targets, labels, finals, forward, offsets, sources, weights = slots
    alpha, emitted = np.zeros(len(finals)), np.empty(scores.shape[1])
    flowing, scratch = np.empty(len(targets)), np.empty(len(targets))
    peaks, masses = np.empty(len(scores), scores.dtype), np.empty(len(scores))
    alpha[0] = 1.0
    for t in range(len(scores)):
        frame, arrived, mass, lost = scores[t], workspace[t], 0.0, 0
        peaks[t] = peak = largest(frame, 0, len(frame))
        for column in range(len(frame)):
            emitted[column] = _relative(frame, column, peak)
        _apply(forward, alpha, flowing, scratch)
        for state in range(len(alpha)):
            alpha[state] = 0.0
        for s in range(len(targets)):
            arrived[s] = value = flowing[s] * emitted[labels[s]]
            alpha[targets[s]] += value
        for s in range(len(targets)):
            mass += arrived[s]
            lost += (flowing[s] > 0) & (not arrived[s] > SMALLEST_SAFE)
        if lost or not 0 < mass < 1e20:
            return math.nan
        masses[t], scale = mass, 1 / mass
        for state in range(len(alpha)):
            alpha[state] *= scale

    ending = (alpha * finals).sum()
    if ending == 0:
        return -math.inf
    beta, earlier = finals / ending, alpha
    for t in range(len(scores) - 1, -1, -1):
        frame, arrived = scores[t], workspace[t]
        scale, least = 1 / masses[t], NEGLIGIBLE[scores.itemsize // 8] * masses[t]
        for state in range(len(earlier)):
            earlier[state] = 0.0
        for s in range(len(targets)):
            if arrived[s] * beta[targets[s]] > least:
                after = beta[targets[s]]
                occupancy[t, labels[s]] += arrived[s] * scale * after
                onward = _relative(frame, labels[s], peaks[t]) * scale * after
                for a in range(offsets[s], offsets[s + 1]):
                    earlier[sources[a]] += weights[a] * onward
        beta, earlier = earlier, beta
    return peaks.astype(np.float64).sum() + np.log(masses).sum() + math.log(ending)


@numba.njit(cache=True, nogil=True)
def log_add(first: float, second: float) -> float:
    """log(exp(first) + exp(second))."""
    high, low = max(first, second), min(first, second)
    return high + math.log1p(math.exp(low - high)) if low - high > -37.0 else high


@numba.njit(cache=True, nogil=True)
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
    alphas = np.full((frames + 1, states), -np.inf)
    alphas[0, 0], best = 0.0, 0.0
    for t in range(frames):
        cutoff, best = best - beam, -np.inf
        for state in range(states):
            if not alphas[t, state] > cutoff:
                alphas[t, state] = -np.inf
                continue
            for a in range(offsets[state], offsets[state + 1]):
                if labels[a] != FINAL:
                    score = alphas[t, state] + weights[a] + scores[t, labels[a]]
                    alphas[t + 1, targets[a]] = log_add(alphas[t + 1, targets[a]], score)
                    best = max(best, score)

    total, beta, earlier = -np.inf, np.full(states, -np.inf), np.empty(states)
    for state in range(states):
        for a in range(offsets[state], offsets[state + 1]):
            if labels[a] == FINAL:
                beta[state] = log_add(beta[state], weights[a])
        total = log_add(total, alphas[frames, state] + beta[state])
    if total == -np.inf:
        return total
    for t in range(frames - 1, -1, -1):
        for state in range(states):
            earlier[state] = -np.inf
            if alphas[t, state] == -np.inf:
                continue
            # In units of the total, each arc's term is its posterior: no log per arc is needed.
            mass = 0.0
            for a in range(offsets[state], offsets[state + 1]):
                if labels[a] != FINAL:
                    term = alphas[t, state] + weights[a] + scores[t, labels[a]] + beta[targets[a]]
                    if term - total > -50.0:
                        posterior = math.exp(term - total)
                        occupancy[t, labels[a]] += posterior
                        mass += posterior
            if mass > 0:
                earlier[state] = math.log(mass) + total - alphas[t, state]
        beta, earlier = earlier, beta
    return total
