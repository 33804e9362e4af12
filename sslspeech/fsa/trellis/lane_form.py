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
from sslspeech.runtime import lanes
from sslspeech.runtime.lanes import (
    WIDTH,
    any_above,
    load,
    splat,
    store,
    transpose,
    weighted_sum,
    where_above,
)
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


def suits(fsa: Fsa, frames: int, columns: int) -> bool:
    """Return whether this form is worth trying on a graph, for scores of this size."""
    if len(fsa.labels) < DENSE_ENOUGH * fsa.states or np.abs(fsa.scores).max() > -LOWEST_WEIGHT:
        return False
    return frames * (len(_by_slot(fsa).targets) + columns) * WIDTH <= MOST_WORKSPACE


def forward_backward(
    fsa: Fsa, scores: np.ndarray, lengths: np.ndarray, rows: np.ndarray, occupancy: np.ndarray
) -> np.ndarray:
    """Return the log-sums of up to `WIDTH` `rows` of a batch [B, T, C], and write their posteriors.

    A log-sum is NaN where a probability underflowed. Those posteriors are zero.
    """
    slots = _by_slot(fsa)
    workspace = _workspace(int(lengths[rows].max()), len(slots.targets), scores.shape[2])
    totals, endings = _forward(slots, scores, lengths[rows], rows, workspace)
    _backward(slots, endings, lengths[rows], rows, workspace, occupancy)
    return np.asarray(totals[: len(rows)])


def _workspace(frames: int, slots: int, columns: int) -> np.ndarray:
    """Return room for each frame's slots and then its emissions, [frames, rows, WIDTH].

    A thread reuses it, since fresh pages would cost too much.
    """
    rows = slots + WIDTH * math.ceil(columns / WIDTH)
    if len(getattr(_thread, "values", ())) <= frames * rows:
        _thread.values = lanes.zeros(frames * rows + 1)
    return np.asarray(_thread.values[: frames * rows]).reshape(frames, rows, WIDTH)


@lru_cache(maxsize=4)
def _by_slot(fsa: Fsa) -> _Slots:
    spoken = fsa.labels != FINAL
    finals = np.bincount(fsa.sources[~spoken], np.exp(fsa.scores[~spoken]), fsa.states)
    keys = fsa.targets[spoken].astype(np.int64) << 32 | fsa.labels[spoken]
    slots, slot_of_arc, sizes = np.unique(keys, return_inverse=True, return_counts=True)
    # Slots of one size are together, so that the processor foresees where each loop ends.
    by_size = sizes.argsort(kind="stable")
    slots, slot_of_arc = slots[by_size], by_size.argsort()[slot_of_arc]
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
def _emit(frame: np.ndarray, scale: float, emitted: np.ndarray) -> float:
    """Write `scale * exp(frame - peak)` to `emitted`, and return the frame's peak."""
    peak = largest(frame, 0, len(frame))
    for column in range(len(frame)):
        behind = frame[column] - peak
        relative = far_exp(np.float32(behind)) if frame.itemsize == 4 else wide_exp(behind)
        emitted[column] = scale * relative
    return peak


@numba.njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def _forward(
    slots: _Slots, scores: np.ndarray, lengths: np.ndarray, rows: np.ndarray, workspace: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fill the workspace, and return each lane's log-sum and its scaled probability of ending.

    Each frame's emissions carry the scale of the frame before.
    """
    targets, labels, offsets, sources, weights, finals = slots
    frames, blocks = len(workspace), (workspace.shape[1] - len(targets)) // WIDTH
    alpha, following = lanes.zeros(len(finals)), lanes.zeros(len(finals))
    by_lane = lanes.zeros(WIDTH * blocks).reshape(WIDTH, WIDTH * blocks)
    masses, lowest, totals, endings = (
        np.ones(WIDTH),
        np.ones(WIDTH),
        np.zeros(WIDTH),
        np.zeros(WIDTH),
    )
    zero, one = splat(0.0), splat(1.0)
    alpha[0, : len(rows)] = 1.0
    for t in range(frames + 1):
        for lane, row in enumerate(rows):
            is_lost = not (lowest[lane] > SMALLEST_SAFE and 0 < masses[lane] < 1e20)
            if t <= lengths[lane] and is_lost:
                totals[lane] = math.nan
            if t < lengths[lane] and not math.isnan(totals[lane]):
                peak = _emit(scores[row, t], 1 / masses[lane], by_lane[lane])
                totals[lane] += peak + math.log(masses[lane])
            elif t <= lengths[lane]:
                by_lane[lane] = 0.0
                if t == lengths[lane] and not math.isnan(totals[lane]):
                    endings[lane] = (alpha[:, lane] * finals).sum()
                    totals[lane] += np.log(endings[lane])
        if t == frames:
            break
        arrived, emitted = workspace[t], workspace[t, len(targets) :]
        for block in range(blocks):
            transpose(by_lane, block, blocks, emitted, WIDTH * block, 1)
        for state in range(len(finals)):
            store(following, state, zero)
        mass, low = zero, one
        for s in range(len(targets)):
            flowing = weighted_sum(alpha, sources, weights, offsets[s], offsets[s + 1])
            value = flowing * load(emitted, labels[s])
            store(arrived, s, value)
            store(following, targets[s], load(following, targets[s]) + value)
            mass = mass + value
            reached = where_above(flowing, zero, value, one)
            low = where_above(reached, low, low, reached)
        store(masses, 0, mass)
        store(lowest, 0, low)
        alpha, following = following, alpha
    return totals, endings


@numba.njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def _backward(
    slots: _Slots,
    endings: np.ndarray,
    lengths: np.ndarray,
    rows: np.ndarray,
    workspace: np.ndarray,
    occupancy: np.ndarray,
) -> None:
    """Write the columns' posteriors, given the results of `_forward`."""
    targets, labels, offsets, sources, weights, finals = slots
    frames, blocks = len(workspace), (workspace.shape[1] - len(targets)) // WIDTH
    beta, earlier = lanes.zeros(len(finals)), lanes.zeros(len(finals))
    posteriors = lanes.zeros(WIDTH * blocks)
    by_lane = lanes.zeros(WIDTH * blocks).reshape(WIDTH, WIDTH * blocks)
    zero, least = splat(0.0), splat(NEGLIGIBLE[occupancy.itemsize // 8])
    for t in range(frames - 1, -1, -1):
        for lane in range(len(rows)):
            if t == lengths[lane] - 1 and endings[lane] > 0:
                beta[:, lane] = finals / endings[lane]
        for state in range(len(finals)):
            store(earlier, state, zero)
        for column in range(len(posteriors)):
            store(posteriors, column, zero)
        arrived, emitted = workspace[t], workspace[t, len(targets) :]
        for s in range(len(targets)):
            after = load(beta, targets[s])
            posterior = load(arrived, s) * after
            if any_above(posterior, least):
                kept = where_above(posterior, least, posterior, zero)
                store(posteriors, labels[s], load(posteriors, labels[s]) + kept)
                onward = where_above(posterior, least, load(emitted, labels[s]) * after, zero)
                for a in range(offsets[s], offsets[s + 1]):
                    added = load(earlier, sources[a]) + splat(weights[a]) * onward
                    store(earlier, sources[a], added)
        for block in range(blocks):
            transpose(posteriors, WIDTH * block, 1, by_lane, block, blocks)
        for lane, row in enumerate(rows):
            written, own = occupancy[row, t], by_lane[lane]
            for column in range(len(written)):
                written[column] = own[column]
        beta, earlier = earlier, beta
    for row in rows:
        occupancy[row, frames:] = 0.0
