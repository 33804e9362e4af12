"""Turning the frames of a search's surviving paths into arcs of whole words."""

import numba
import numpy as np

from sslspeech.fsa.graphs.arcs import FINAL, NO_WORD

# How many different previous words each point of the search may remember.
PREDECESSORS = 10


@numba.njit(cache=True, nogil=True)
def merge_into_words(
    sources: np.ndarray,
    targets: np.ndarray,
    frames: np.ndarray,
    kinds: np.ndarray,
    parts: np.ndarray,
    beam: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Join each word's frames into one arc, by the word-pair approximation (Ney and Aubert, 1994).

    A word's start time depends only on the word before it, so a word sequence has one path
    rather than one per segmentation. A link's kind is its word and history, and its parts are
    its total, acoustic and LM scores. Returns arcs (source, target, word, last step), their
    parts with the total counted from the start, each state's frame, and the trail of steps
    (link, step before) for `links_of`.
    """
    nodes, zero = targets.max() + 1, 0
    onward = np.full(nodes, -np.inf)
    onward[-1] = 0.0
    for link in range(len(sources) - 1, -1, -1):
        onward[sources[link]] = max(onward[sources[link]], parts[link, 0] + onward[targets[link]])
    floor = onward[0] - beam - 1e-3

    # A token is the best way to a node after some previous word: that word's kind, the lattice
    # state where it ended, its last step, and the parts since. Only two frames' nodes have any.
    ring = 2 * np.bincount(frames).max() + 2
    counts, marks = np.zeros(nodes, np.int64), np.zeros((ring, PREDECESSORS, 3), np.int64)
    sums = np.zeros((ring, PREDECESSORS, 3))
    counts[0], marks[0, 0, 2], trail = 1, -1, [(zero, zero)][:0]
    states, places, ends = {(zero, zero): 0}, {(zero, zero): 0}, [zero]
    arcs, weights = [(zero, zero, zero, zero)][:0], [(0.0, 0.0, 0.0)][:0]
    for link in range(len(sources)):
        source, target, word = sources[link], targets[link], kinds[link] >> 32
        here, there = source % ring, target % ring
        for token in range(counts[source]):
            kind, origin, step = marks[here, token, 0], marks[here, token, 1], marks[here, token, 2]
            total = sums[here, token, 0] + parts[link, 0]
            acoustic = sums[here, token, 1] + parts[link, 1]
            lm = sums[here, token, 2] + parts[link, 2]
            if total + onward[target] < floor:
                continue
            if word == FINAL:
                arcs.append((origin, zero, word, step))
                weights.append((total, acoustic, lm))
                continue
            trail.append((link, step))
            step = len(trail) - 1
            if word != NO_WORD:
                if (target, kinds[link]) not in states:
                    states[target, kinds[link]] = len(ends)
                    ends.append(frames[link] + 1)
                state = states[target, kinds[link]]
                if (state, kind) not in places:
                    places[state, kind] = len(arcs)
                    arcs.append((origin, state, word, step))
                    weights.append((-np.inf, 0.0, 0.0))
                place = places[state, kind]
                if total > weights[place][0]:
                    arcs[place], weights[place] = (origin, state, word, step), (total, acoustic, lm)
                kind, origin, step, acoustic, lm = kinds[link], state, -1, 0.0, 0.0

            # Compete with the token of the same kind; failing that, take a free or the worst slot.
            slot, worst = -1, 0
            for other in range(counts[target]):
                slot = other if marks[there, other, 0] == kind else slot
                worst = other if sums[there, other, 0] < sums[there, worst, 0] else worst
            if slot < 0 and counts[target] < PREDECESSORS:
                slot = counts[target]
                counts[target] += 1
                sums[there, slot, 0] = -np.inf
            slot = worst if slot < 0 else slot
            if total > sums[there, slot, 0]:
                marks[there, slot, 0] = kind
                marks[there, slot, 1] = origin
                marks[there, slot, 2] = step
                sums[there, slot, 0] = total
                sums[there, slot, 1] = acoustic
                sums[there, slot, 2] = lm

    return np.array(arcs), np.array(weights), np.array(ends), np.array(trail)


@numba.njit(cache=True, nogil=True)
def links_of(trail: np.ndarray, lasts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every link of the arcs whose last steps are `lasts`: its arc's index, and the link."""
    owners, links = [0][:0], [0][:0]
    for arc, step in enumerate(lasts):
        while step >= 0:
            owners.append(arc)
            links.append(trail[step, 0])
            step = trail[step, 1]
    return np.array(owners), np.array(links)
