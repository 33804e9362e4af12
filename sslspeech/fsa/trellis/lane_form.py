"""Forward-backward on the CPU for utterances that share one dense graph, as MMI's denominator is.

Eight utterances go through the graph together, one in each lane of a vector, so an arc costs one
operation for all of them. It sums probabilities, which is several times faster than summing their
logs. An utterance in which one would underflow is left to `compiled_form`.
"""

import math
import threading
from functools import lru_cache
from typing import NamedTuple

import numba
import numpy as np

from sslspeech.fsa.graphs.arcs import FINAL, Fsa, arc_offsets
from sslspeech.fsa.trellis.compiled_form import NEGLIGIBLE
from sslspeech.runtime.lanes import WIDTH, any_above, load, splat, store, where_above
from sslspeech.runtime.simd import far_exp, largest, wide_exp

SMALLEST_SAFE = 1e-250
LOWEST_WEIGHT = -100.0  # So that a safe probability times a weight is still a normal number.
# Arcs per state. A sparser graph is a transcript's, in which some path always falls far behind.
DENSE_ENOUGH = 2.8
MOST_WORKSPACE = 1 << 26  # Values, for each thread.

_thread = threading.local()


class _Slots(NamedTuple):
    """Arcs in groups that share a target and a label, and so a frame's score.

    Slot s has the arcs from `offsets[s]` up to `offsets[s + 1]` of `sources` and `weights`.

    Attributes:
        finals: The probability of ending in each state.
    """

    targets: np.ndarray
    labels: np.ndarray
    offsets: np.ndarray
    sources: np.ndarray
    weights: np.ndarray
    finals: np.ndarray


def suits(fsa: Fsa, frames: int) -> bool:
    """Return whether this form is worth trying on a graph, for utterances of so many frames."""
    if len(fsa.labels) < DENSE_ENOUGH * fsa.states or np.abs(fsa.scores).max() > -LOWEST_WEIGHT:
        return False
    return frames * len(_by_slot(fsa).targets) * WIDTH <= MOST_WORKSPACE


def forward_backward(
    fsa: Fsa, scores: np.ndarray, lengths: np.ndarray, rows: np.ndarray, occupancy: np.ndarray
) -> np.ndarray:
    """Return the log-sums of up to `WIDTH` `rows` of a batch [B, T, C], and write their posteriors.

    A log-sum is NaN where a probability underflowed. Those posteriors are zero.
    """
    slots = _by_slot(fsa)
    workspace = _workspace(int(lengths[rows].max()), len(slots.targets))
    totals = _sum_paths(slots, scores, lengths[rows], rows, occupancy, workspace)
    return np.asarray(totals[: len(rows)])


def _workspace(frames: int, slots: int) -> np.ndarray:
    """Return [frames, slots, WIDTH] that this thread reuses. Fresh pages would cost too much."""
    size = frames * slots * WIDTH
    if len(getattr(_thread, "values", ())) <= size:
        _thread.values = np.empty(size + 1)
    return np.asarray(_thread.values[:size]).reshape(frames, slots, WIDTH)


@lru_cache(maxsize=4)
def _by_slot(fsa: Fsa) -> _Slots:
    spoken = fsa.labels != FINAL
    finals = np.bincount(fsa.sources[~spoken], np.exp(fsa.scores[~spoken]), fsa.states)
    keys = fsa.targets[spoken].astype(np.int64) << 32 | fsa.labels[spoken]
    slots, slot_of_arc = np.unique(keys, return_inverse=True)
    order = slot_of_arc.argsort(kind="stable")
    return _Slots(
        targets=(slots >> 32).astype(np.uint32),
        labels=slots.astype(np.uint32),
        offsets=arc_offsets(slot_of_arc[order], len(slots)).astype(np.uint32),
        sources=fsa.sources[spoken][order].astype(np.uint32),
        weights=np.exp(fsa.scores[spoken][order]),
        finals=finals.astype(float),
    )


@numba.njit(cache=True, fastmath={"contract"}, error_model="numpy", _nrt=False)
def _emit(
    frame: np.ndarray, scale: float, lane: int, emitted: np.ndarray, scratch: np.ndarray
) -> float:
    """Write `scale * exp(frame - peak)` to a lane of `emitted`, and return the frame's peak."""
    peak = largest(frame, 0, len(frame))
    for column in range(len(frame)):
        behind = frame[column] - peak
        relative = far_exp(np.float32(behind)) if frame.itemsize == 4 else wide_exp(behind)
        scratch[column] = scale * relative
    for column in range(len(frame)):
        emitted[column, lane] = scratch[column]
    return peak


@numba.njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def _sum_paths(
    slots: _Slots,
    scores: np.ndarray,
    lengths: np.ndarray,
    rows: np.ndarray,
    occupancy: np.ndarray,
    workspace: np.ndarray,
) -> np.ndarray:
    """Run scaled forward-backward. Each frame's emissions carry the scale of the frame before."""
    targets, labels, offsets, sources, weights, finals = slots
    frames, columns, zero = len(workspace), scores.shape[2], splat(0.0)
    alpha, following = np.zeros((len(finals), WIDTH)), np.zeros((len(finals), WIDTH))
    emitted, scratch = np.zeros((columns, WIDTH)), np.empty(columns)
    masses, lowest = np.ones((frames + 1, WIDTH)), np.ones((1, WIDTH))
    totals, endings = np.zeros(WIDTH), np.zeros(WIDTH)
    alpha[0, : len(rows)] = 1.0
    for t in range(frames + 1):
        for lane, row in enumerate(rows):
            is_lost = not (lowest[0, lane] > SMALLEST_SAFE and 0 < masses[t, lane] < 1e20)
            if t <= lengths[lane] and is_lost:
                totals[lane] = math.nan
            if t < lengths[lane] and not math.isnan(totals[lane]):
                peak = _emit(scores[row, t], 1 / masses[t, lane], lane, emitted, scratch)
                totals[lane] += peak + math.log(masses[t, lane])
            elif t <= lengths[lane]:
                emitted[:, lane] = 0.0
                if t == lengths[lane] and not math.isnan(totals[lane]):
                    endings[lane] = (alpha[:, lane] * finals).sum()
                    totals[lane] += np.log(endings[lane])
        if t == frames:
            break
        for state in range(len(finals)):
            store(following, state, zero)
        arrived, mass, low = workspace[t], zero, splat(1.0)
        for s in range(len(targets)):
            flowing = zero
            for a in range(offsets[s], offsets[s + 1]):
                flowing = flowing + splat(weights[a]) * load(alpha, sources[a])
            value = flowing * load(emitted, labels[s])
            store(arrived, s, value)
            store(following, targets[s], load(following, targets[s]) + value)
            mass = mass + value
            low = where_above(flowing, zero, where_above(value, low, low, value), low)
        store(masses, t + 1, mass)
        store(lowest, 0, low)
        alpha, following = following, alpha

    beta, earlier, posteriors = np.zeros_like(alpha), following, np.zeros((columns, WIDTH))
    least = splat(NEGLIGIBLE[scores.itemsize // 8])
    for t in range(frames - 1, -1, -1):
        for lane, row in enumerate(rows):
            if t < lengths[lane] and endings[lane] > 0:
                _emit(scores[row, t], 1 / masses[t, lane], lane, emitted, scratch)
                if t == lengths[lane] - 1:
                    beta[:, lane] = finals / endings[lane]
        for state in range(len(finals)):
            store(earlier, state, zero)
        for column in range(columns):
            store(posteriors, column, zero)
        arrived = workspace[t]
        for s in range(len(targets)):
            after = load(beta, targets[s])
            posterior = load(arrived, s) * after
            if any_above(posterior, least):
                kept = where_above(posterior, least, posterior, zero)
                store(posteriors, labels[s], load(posteriors, labels[s]) + kept)
                onward = where_above(posterior, least, load(emitted, labels[s]) * after, zero)
                for a in range(offsets[s], offsets[s + 1]):
                    store(
                        earlier, sources[a], load(earlier, sources[a]) + splat(weights[a]) * onward
                    )
        for lane, row in enumerate(rows):
            written = occupancy[row, t]
            for column in range(columns):
                written[column] = posteriors[column, lane]
        beta, earlier = earlier, beta
    for row in rows:
        occupancy[row, frames:] = 0.0
    return totals
