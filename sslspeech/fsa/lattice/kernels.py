"""Compiled passes over a lattice's arcs, which are sorted by source and in time order."""

import math

import numba
import numpy as np

from sslspeech.fsa.graphs.arcs import SILENCE_WORD
from sslspeech.fsa.trellis.compiled_form import log_add


@numba.njit(cache=True, nogil=True)
def entropy(states: int, sources: np.ndarray, targets: np.ndarray, scores: np.ndarray) -> float:
    """Return the paths' entropy, by a backward pass of H(u) = Σ P(u, v) (H(v) - log P(u, v))."""
    onward, entropies = np.full(states, -np.inf), np.zeros(states)
    onward[-1], last = 0.0, len(scores)
    while last:
        state, first = sources[last - 1], last
        while first and sources[first - 1] == state:
            first -= 1
            onward[state] = log_add(onward[state], scores[first] + onward[targets[first]])
        for a in range(first, last):
            choice = scores[a] + onward[targets[a]] - onward[state]
            if choice > -np.inf:
                entropies[state] += math.exp(choice) * (entropies[targets[a]] - choice)
        last = first
    return entropies[0]


@numba.njit(cache=True, nogil=True)
def arc_covariances(
    states: int,
    sources: np.ndarray,
    targets: np.ndarray,
    posteriors: np.ndarray,
    values: np.ndarray,
) -> tuple[float, np.ndarray]:
    """Return the paths' mean sum of their arcs' `values`, and its gradient in each arc's score."""
    entering, leaving = np.zeros(states), np.zeros(states)  # Both become each state's posterior.
    before, after = np.zeros(states), np.zeros(states)  # The paths' mean sum on each side of it.
    for a in range(len(values)):
        if posteriors[a] > 0:
            source, target = sources[a], targets[a]
            entering[target] += posteriors[a]
            excess = before[source] + values[a] - before[target]
            before[target] += posteriors[a] / entering[target] * excess
    for a in range(len(values) - 1, -1, -1):
        if posteriors[a] > 0:
            source, target = sources[a], targets[a]
            leaving[source] += posteriors[a]
            excess = after[target] + values[a] - after[source]
            after[source] += posteriors[a] / leaving[source] * excess
    return after[0], posteriors * (before[sources] + values + after[targets] - after[0])


@numba.njit(cache=True, nogil=True)
def arcs_near(starts: np.ndarray, longest: float, start: float, end: float) -> tuple[int, int]:
    """Return a range of arcs with all those that overlap a span, if none lasts over `longest`."""
    return int(np.searchsorted(starts, start - longest)), int(np.searchsorted(starts, end))


@numba.njit(cache=True, nogil=True)
def confidences(
    arcs: np.ndarray,
    labels: np.ndarray,
    starts: np.ndarray,
    ends: np.ndarray,
    posteriors: np.ndarray,
) -> np.ndarray:
    """Return, for each of `arcs`, the most posterior that its label has at any of its moments."""
    peaks, longest = posteriors[arcs], (ends - starts).max()
    for i, arc in enumerate(arcs):
        first, last = arcs_near(starts, longest, starts[arc], ends[arc])
        same = [a for a in range(first, last) if labels[a] == labels[arc] and ends[a] > starts[arc]]
        previous = -1.0
        for a in same:
            moment, mass = max(starts[a], starts[arc]), 0.0
            if moment > previous:
                for b in same:
                    mass += posteriors[b] * (starts[b] <= moment < ends[b])
            peaks[i], previous = max(peaks[i], mass), moment
    return np.minimum(peaks, 1.0)


@numba.njit(cache=True, nogil=True)
def best_labels(
    states: int, sources: np.ndarray, targets: np.ndarray, labels: np.ndarray, scores: np.ndarray
) -> np.ndarray:
    """Return the words of the best path for each row of `scores` [N, A], padded with zeros."""
    words = np.zeros((len(scores), states), np.int32)
    onward, way_out = np.empty(states), np.empty(states, np.int64)
    for n, row in enumerate(scores):
        onward[:-1], onward[-1] = -np.inf, 0.0
        for a in range(len(row) - 1, -1, -1):
            if row[a] + onward[targets[a]] >= onward[sources[a]]:
                onward[sources[a]], way_out[sources[a]] = row[a] + onward[targets[a]], a
        state = length = 0
        while state < states - 1:
            if labels[way_out[state]] > SILENCE_WORD:
                words[n, length], length = labels[way_out[state]], length + 1
            state = targets[way_out[state]]
    return words


@numba.njit(cache=True, nogil=True)
def follow_best(offsets: np.ndarray, targets: np.ndarray, onward: np.ndarray) -> np.ndarray:
    """Return the arcs of the best path, given the best score from each arc `onward`."""
    path, length, state = np.empty(len(offsets), np.int64), 0, 0
    while offsets[state] < offsets[state + 1]:
        path[length] = offsets[state] + onward[offsets[state] : offsets[state + 1]].argmax()
        state, length = targets[path[length]], length + 1
    return path[:length]


@numba.njit(cache=True, nogil=True)
def sentence_total(
    states: int,
    sources: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    scores: np.ndarray,
    words: np.ndarray,
) -> float:
    """Return the log of the sum over the paths that have exactly these words."""
    totals = np.full((states, len(words) + 1), -np.inf)  # By state and words so far.
    totals[0, 0] = 0.0
    for a, label in enumerate(labels):
        step = int(label > SILENCE_WORD)
        for said in range(len(words) + 1 - step):
            if totals[sources[a], said] > -np.inf and (not step or words[said] == label):
                reached = totals[sources[a], said] + scores[a]
                totals[targets[a], said + step] = np.logaddexp(
                    totals[targets[a], said + step], reached
                )
    return float(totals[-1, -1])
