"""Frame-synchronous beam search on the CPU: the best path, or every path near it.

The inner loops index with unsigned numbers, for which numba adds no test for a negative index.
"""

from typing import NamedTuple

import numba
import numpy as np

from sslspeech.fsa.graphs.arcs import FINAL, Fsa

UNLIMITED = 1 << 30


class Links(NamedTuple):
    """The surviving part of a trellis, as arcs between nodes that are numbered in time order.

    Node 0 is the start, and the highest is the end. Links are sorted by source.

    Attributes:
        arcs: The graph's arc for each link; -1 for the links that end a partial result.
        frames: The frame that each link consumes, or the number of frames if it is final.
    """

    sources: np.ndarray
    targets: np.ndarray
    arcs: np.ndarray
    frames: np.ndarray


def best_path(fsa: Fsa, scores: np.ndarray, beam: float = np.inf) -> tuple[float, np.ndarray]:
    """The best total for `scores` [T, C], and its arc at each frame; -inf if none ends in time."""
    tokens, alphas, bounds = _forward(*fsa.arrays, scores, beam, UNLIMITED)
    return _trace_back(*fsa.arrays, tokens, alphas, bounds)


def paths_within_beam(
    fsa: Fsa, scores: np.ndarray, beam: float, most: int, lattice_beam: float
) -> Links:
    """The paths within `lattice_beam` of the best. If none is complete, they end anywhere."""
    tokens, alphas, bounds = _forward(*fsa.arrays, scores, beam, most)
    rows = _backward(*fsa.arrays, *fsa.incoming, scores, tokens, alphas, bounds, lattice_beam)
    rows = rows[np.argsort(rows[:, 0] << 32 | rows[:, 2] + 1)]
    _, renumbered = np.unique(rows[:, :2], return_inverse=True)
    sources, targets = renumbered.reshape(-1, 2).T.copy()
    return Links(sources, targets, rows[:, 2].copy(), rows[:, 3].copy())


@numba.njit(cache=True, nogil=True)
def _forward(
    offsets: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    scores: np.ndarray,
    beam: float,
    most: int,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tokens (state, best arc in, token before), their scores, and where each frame's begin."""
    states = len(offsets) - 1
    tokens, alphas = np.zeros((4096, 3), np.int32), np.zeros(4096)
    bounds = np.ones(len(scores) + 2, np.int64)
    bounds[0] = 0
    reached, best_in = np.empty(states + 1, np.uint32), np.full(states, -np.inf)
    way_in, leader = np.empty((states, 2), np.int32), np.int64(0)
    for t in range(len(scores)):
        frame, best = scores[t], -np.inf
        first, used = bounds[t], bounds[t + 1]
        if first < used:  # Last frame's best token sets a first cutoff.
            for a in range(offsets[tokens[leader, 0]], offsets[tokens[leader, 0] + 1]):
                if labels[a] != FINAL:
                    best = max(best, alphas[leader] + weights[a] + frame[labels[a]])
        count = np.uint64(0)
        for token in range(np.uint64(first), np.uint64(used)):
            state, alpha = np.uint32(tokens[token, 0]), alphas[token]
            for a in range(np.uint32(offsets[state]), np.uint32(offsets[state + np.uint32(1)])):
                if labels[a] == FINAL:
                    continue
                total = alpha + weights[a] + frame[np.uint32(labels[a])]
                if not total >= best - beam:
                    continue
                target = np.uint32(targets[a])
                rival = best_in[target]
                if total > rival:
                    reached[count] = target
                    count += np.uint64(rival == -np.inf)
                    best_in[target], way_in[target, 0], way_in[target, 1] = total, a, token
                    best = max(best, total)

        candidates = reached[:count]
        cutoff = _cutoff(best_in, candidates, best, beam, most)
        needed = used + len(candidates)
        if needed >= len(alphas):  # It grows toward what the whole utterance will need.
            room = 2 * needed * min(4, len(scores) // (t + 1))
            tokens, alphas = _grown(tokens, used, room), _grown(alphas, used, room)
        end = np.uint64(used)
        for state in candidates:
            # Each is written, and the next overwrites one that falls short. That spares a branch.
            alpha, best_in[state] = best_in[state], -np.inf
            tokens[end, 0], alphas[end] = state, alpha
            tokens[end, 1], tokens[end, 2] = way_in[state, 0], way_in[state, 1]
            leader = np.int64(end) if alpha == best else leader
            end += np.uint64(alpha >= cutoff)
        bounds[t + 2] = end
    return tokens, alphas, bounds


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _cutoff(best_in: np.ndarray, reached: np.ndarray, best: float, beam: float, most: int) -> float:
    """Return the least score to keep. The beam narrows in steps of 1/64 until `most` remain."""
    if len(reached) <= most:
        return best - beam
    histogram, width = np.zeros(65, np.int64), min(beam, 1e4) / 64
    for state in reached:
        histogram[np.uint32(min(64.0, (best - best_in[state]) / width))] += 1
    step, kept = 1, histogram[0]
    while step < 64 and kept + histogram[step] <= most:
        step, kept = step + 1, kept + histogram[step]
    return best - step * width


@numba.njit(cache=True, nogil=True)
def _grown(values: np.ndarray, used: int, rows: int) -> np.ndarray:
    """Return an array of so many rows that begins with the `used` rows of `values`."""
    grown = np.empty((rows, *values.shape[1:]), values.dtype)
    source, target = values[:used].ravel(), grown.ravel()
    for at in range(len(source)):
        target[at] = source[at]
    return grown


@numba.njit(cache=True, nogil=True)
def _trace_back(
    offsets: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    tokens: np.ndarray,
    alphas: np.ndarray,
    bounds: np.ndarray,
) -> tuple[float, np.ndarray]:
    best, token, path = -np.inf, 0, np.zeros(len(bounds) - 2, np.int64)
    for last in range(bounds[-2], bounds[-1]):
        for a in range(offsets[tokens[last, 0]], offsets[tokens[last, 0] + 1]):
            if labels[a] == FINAL and alphas[last] + weights[a] > best:
                best, token = alphas[last] + weights[a], last
    for t in range(len(path) - 1, -1, -1):
        path[t], token = tokens[token, 1], tokens[token, 2]
    return best, path


@numba.njit(cache=True, nogil=True)
def _backward(
    offsets: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    offsets_in: np.ndarray,
    arcs_in: np.ndarray,
    sources_in: np.ndarray,
    scores: np.ndarray,
    tokens: np.ndarray,
    alphas: np.ndarray,
    bounds: np.ndarray,
    lattice_beam: float,
) -> np.ndarray:
    """Links (source token, target token, arc, frame) within the beam, in no order."""
    frames = len(scores)
    while bounds[frames] == bounds[frames + 1]:  # The search died early.
        frames -= 1
    best, end = -np.inf, bounds[-1]
    if frames == len(scores):
        best = _trace_back(offsets, targets, labels, weights, tokens, alphas, bounds)[0]
    partial = best == -np.inf
    floor = (alphas[bounds[frames] : bounds[frames + 1]].max() if partial else best) - lattice_beam

    links = [(end, end, end, end)][:0]
    betas, token_of = np.full(end, -np.inf), np.full(len(offsets) - 1, end, np.int32)
    for token in range(bounds[frames], bounds[frames + 1]):
        if partial and alphas[token] >= floor:
            betas[token] = 0.0
            links.append((token, end, -1, frames))
        for a in range(offsets[tokens[token, 0]], offsets[tokens[token, 0] + 1]):
            if labels[a] == FINAL and not partial and alphas[token] + weights[a] >= floor:
                betas[token] = max(betas[token], weights[a])
                links.append((token, end, a, frames))
    # Few tokens survive, so go back from those along their incoming arcs.
    for t in range(frames - 1, -1, -1):
        stop = bounds[t + 1]
        for own in range(np.uint64(bounds[t]), np.uint64(stop)):
            token_of[np.uint32(tokens[own, 0])] = own
        for after in range(np.uint64(stop), np.uint64(bounds[t + 2])):
            if betas[after] == -np.inf:
                continue
            state = tokens[after, 0]
            for i in range(np.uint32(offsets_in[state]), np.uint32(offsets_in[state + 1])):
                token = token_of[np.uint32(sources_in[i])]
                if token < stop:
                    a = arcs_in[i]
                    rest = weights[a] + scores[t, labels[a]] + betas[after]
                    if alphas[token] + rest >= floor and rest > -np.inf:
                        betas[token] = max(betas[token], rest)
                        links.append((token, np.int64(after), a, t))
    rows = np.empty((len(links), 4), np.int64)
    for i, link in enumerate(links):
        rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3] = link
    return rows
