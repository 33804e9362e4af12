"""The expected counts of a lattice's factors: the runs of words that its paths contain."""

import heapq
from typing import NamedTuple

import numba
import numpy as np

from sslspeech.fsa.graphs.arcs import SILENCE_WORD


class PushedLattice(NamedTuple):
    """A lattice with its weights pushed to the start, so that each state's arcs sum to 1.

    Attributes:
        offsets: [states + 1], where each state's arcs begin.
        labels: [A]; those up to `SILENCE_WORD` are no word.
        probabilities: [A], of taking each arc from its state.
        masses: [states], the probability of passing through each.
    """

    offsets: np.ndarray
    targets: np.ndarray
    labels: np.ndarray
    probabilities: np.ndarray
    masses: np.ndarray


@numba.njit(cache=True, nogil=True)
def expected_counts(
    lattice: PushedLattice, order: int, bits: int, least: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors of up to `order` words whose counts exceed `least`, and those counts.

    The counts are exact, and the factors are in rising order. A factor is packed with `bits` per
    label and its last word lowest. It may span pauses. No factor is commoner than its prefix, so a
    rare prefix ends the search there.
    """
    offsets, targets, labels, probabilities, masses = lattice
    keys, counts = [0][:0], [0.0][:0]
    # A factor still to extend, its length, and the arcs that it ends on with their masses.
    pending = [(0, 0, np.arange(len(masses)), masses.astype(np.float64))]
    reached = np.zeros(len(masses))
    word_arcs, weights = np.empty(len(labels), np.int64), np.empty(len(labels))
    while pending:
        key, length, states, arriving = pending.pop()
        heap, size = [0][:0], 0
        for i in range(len(states)):
            state = int(states[i])
            if arriving[i] > 0 and reached[state] == 0:
                heap.append(state)
            reached[state] += arriving[i]
        heapq.heapify(heap)
        while heap:
            state = heapq.heappop(heap)
            for a in range(offsets[state], offsets[state + 1]):
                mass = reached[state] * probabilities[a]
                if labels[a] > SILENCE_WORD:
                    word_arcs[size], weights[size], size = a, mass, size + 1
                elif length and mass > 0:
                    if reached[targets[a]] == 0:
                        heapq.heappush(heap, int(targets[a]) + 0)
                    reached[targets[a]] += mass
            reached[state] = 0.0

        by_label, first = np.argsort(labels[word_arcs[:size]]), 0
        while first < size:
            label, last, total = labels[word_arcs[by_label[first]]], first, 0.0
            while last < size and labels[word_arcs[by_label[last]]] == label:
                total, last = total + weights[by_label[last]], last + 1
            if total > least:
                keys.append(key << bits | label)
                counts.append(total)
                if length + 1 < order:
                    of_label = by_label[first:last]
                    ends = targets[word_arcs[of_label]].astype(np.int64)
                    pending.append((keys[-1], length + 1, ends, weights[of_label]))
            first = last
    rising = np.argsort(np.array(keys))
    return np.array(keys)[rising], np.array(counts)[rising]


def unpacked(key: int, bits: int) -> list[int]:
    """Return the labels of a packed factor, first word first."""
    mask = (1 << bits) - 1
    return [(key >> shift) & mask for shift in reversed(range(0, key.bit_length(), bits))]


def lengths_of(keys: np.ndarray, bits: int) -> np.ndarray:
    """Return the number of words in each packed factor."""
    return np.searchsorted(1 << np.arange(0, 63, bits), keys, "right")
