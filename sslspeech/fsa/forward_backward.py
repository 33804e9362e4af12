"""Forward-backward over one utterance on the CPU.

Sums of probabilities are several times faster than sums of logs, but underflow where some path
falls far behind, as in every forced alignment. The fast form then hands over to the other.
"""

import math
import threading
from functools import lru_cache

import numba
import numpy as np

from sslspeech.fsa.graph import FINAL, Fsa, arc_offsets
from sslspeech.simd import wide_exp

SMALLEST_SAFE = 1e-250
LOWEST_WEIGHT = -100.0  # So that a safe probability times a weight is still a normal number.
DENSE_ENOUGH = 3  # Arcs per state, from which the fast form is worth trying.

_thread = threading.local()


def forward_backward(fsa: Fsa, scores: np.ndarray, occupancy: np.ndarray, beam: float) -> float:
    """The log of the sum over paths. Adds each column's posterior to `occupancy` [T, C]."""
    if len(fsa.labels) >= DENSE_ENOUGH * fsa.states and np.abs(fsa.scores).max() < -LOWEST_WEIGHT:
        slots = _by_slot(fsa)
        total = _with_probabilities(
            *slots, scores, occupancy, _workspace(len(scores), len(slots[0]))
        )
        if not math.isnan(total):
            return float(total)
    return float(_with_logs(*fsa.arrays, scores, occupancy, beam))


def _workspace(frames: int, slots: int) -> np.ndarray:
    """[2, frames, slots], reused by this thread: fresh pages would cost as much as the sums."""
    if len(getattr(_thread, "values", ())) < 2 * frames * slots:
        _thread.values = np.empty(2 * frames * slots)
    return np.asarray(_thread.values[: 2 * frames * slots]).reshape(2, frames, slots)


@lru_cache(maxsize=2)
def _by_slot(fsa: Fsa) -> tuple[np.ndarray, ...]:
    """Group arcs into slots that share a target and a label, and so a frame's score."""
    spoken = fsa.labels != FINAL
    finals = np.bincount(fsa.sources[~spoken], np.exp(fsa.scores[~spoken]), fsa.states)
    keys = fsa.targets[spoken].astype(np.int64) << 32 | fsa.labels[spoken]
    slots, slot = np.unique(keys, return_inverse=True)
    sources, weights, order = (
        fsa.sources[spoken],
        np.exp(fsa.scores[spoken]),
        slot.argsort(kind="stable"),
    )
    indices = (
        *(slots >> 32, slots & 0xFFFFFFFF),
        *(arc_offsets(slot[order], len(slots)), sources[order]),
        *(arc_offsets(sources, fsa.states), slot),
    )
    return (*(x.astype(np.uint32) for x in indices), weights[order], weights, finals.astype(float))


@numba.njit(cache=True, fastmath={"contract"})
def _relative_to_peak(scores: np.ndarray, out: np.ndarray) -> float:
    """Write exp(scores - peak) to `out`, and return the peak."""
    peak = -np.inf
    for score in scores:
        peak = score if score > peak else peak
    for i in range(len(scores)):
        out[i] = wide_exp(scores[i] - peak)
    return peak


# Without numba's runtime: counting references to the arrays would cost more than the sum.
@numba.njit(cache=True, fastmath={"contract"}, _nrt=False, forceinline=True)
def _weighted(
    values: np.ndarray, index: np.ndarray, weights: np.ndarray, first: int, last: int
) -> float:
    """Σ values[index[a]] · weights[a], as four running sums that do not wait for each other."""
    a, end, one = np.uint64(first), np.uint64(last), np.uint64(1)
    two, three, four = one + one, np.uint64(3), np.uint64(4)
    w = x = y = z = 0.0
    while a + four <= end:
        w += values[index[a]] * weights[a]
        x += values[index[a + one]] * weights[a + one]
        y += values[index[a + two]] * weights[a + two]
        z += values[index[a + three]] * weights[a + three]
        a += four
    while a < end:
        w += values[index[a]] * weights[a]
        a += one
    return w + x + (y + z)


@numba.njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def _with_probabilities(
    slot_targets: np.ndarray,
    slot_labels: np.ndarray,
    slot_offsets: np.ndarray,
    sources_in: np.ndarray,
    state_offsets: np.ndarray,
    slots_out: np.ndarray,
    weights_in: np.ndarray,
    weights_out: np.ndarray,
    finals: np.ndarray,
    scores: np.ndarray,
    occupancy: np.ndarray,
    workspace: np.ndarray,
) -> float:
    """Scaled forward-backward. Returns NaN, and adds nothing, if any probability underflows."""
    frames, slots = len(scores), len(slot_targets)
    arrived, gains = workspace[0], workspace[1]
    alpha, emitted, total = np.zeros(len(finals)), np.empty(scores.shape[1]), 0.0
    alpha[0] = 1.0
    for t in range(frames):
        peak, mass = _relative_to_peak(scores[t], emitted), 0.0
        for s in range(slots):
            incoming = _weighted(
                alpha, sources_in, weights_in, slot_offsets[s], slot_offsets[s + 1]
            )
            arrived[t, s] = incoming * emitted[slot_labels[s]]
            mass += arrived[t, s]
            if incoming > 0 and not arrived[t, s] > SMALLEST_SAFE:
                return math.nan
        if not 0 < mass < 1e20:
            return math.nan
        alpha[:], scale = 0.0, 1 / mass
        for s in range(slots):
            arrived[t, s] *= scale
            alpha[slot_targets[s]] += arrived[t, s]
            gains[t, s] = emitted[slot_labels[s]] * scale if arrived[t, s] > 0 else 0.0
        total += peak + math.log(mass)

    ending = (alpha * finals).sum()
    if ending == 0:
        return -math.inf
    beta, onward = finals / ending, np.empty(slots)
    for t in range(frames - 1, -1, -1):
        for s in range(slots):
            after = beta[slot_targets[s]] if arrived[t, s] > 0 else 0.0
            if arrived[t, s] * after > 1e-20:  # Less would only make denormals.
                occupancy[t, slot_labels[s]] += arrived[t, s] * after
            onward[s] = gains[t, s] * after
        for state in range(len(beta)):
            first, last = state_offsets[state], state_offsets[state + 1]
            beta[state] = _weighted(onward, slots_out, weights_out, first, last)
    return total + math.log(ending)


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
