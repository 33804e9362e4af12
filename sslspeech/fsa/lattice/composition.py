"""Composing a query with the factor automata of lattices, on the CPU."""

from typing import NamedTuple

import numba
import numpy as np

from sslspeech.fsa.graphs.arcs import SILENCE_WORD
from sslspeech.fsa.lattice.factors import PushedLattice

NEGLIGIBLE = 1e-250


class QueryFsa(NamedTuple):
    """An acceptor without epsilons that starts at state 0, which no arc enters and is not final.

    Its weights are plain factors, not logs. A pause may come between any two of its labels.

    Attributes:
        offsets: [labels + 1]: the arcs are sorted by label, and these are where each label's begin.
        finals: [states], the weight of ending in each, or 0.
    """

    offsets: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    finals: np.ndarray


class PushedLattices(NamedTuple):
    """Many lattices in one set of arrays. An arc's target counts from its own lattice's start.

    Attributes:
        firsts: [lattices + 1], where each one's states begin.
        times: [states] in seconds.
    """

    arcs: PushedLattice
    firsts: np.ndarray
    times: np.ndarray

    @classmethod
    def of(cls, parts: list[PushedLattice], times: list[np.ndarray]) -> "PushedLattices":
        """Pack lattices and their states' times into one set of arrays, in compact types."""
        sizes = np.concatenate([[0], *(np.diff(part.offsets) for part in parts)])
        arcs = PushedLattice(
            offsets=sizes.cumsum().astype(np.int32),
            targets=np.concatenate([part.targets for part in parts]).astype(np.int32),
            labels=np.concatenate([part.labels for part in parts]).astype(np.int16),
            probabilities=np.concatenate([part.probabilities for part in parts]).astype(np.float32),
            masses=np.concatenate([part.masses for part in parts]).astype(np.float32),
        )
        firsts = np.cumsum([0, *map(len, times)])
        return cls(arcs, firsts, np.concatenate(times).astype(np.float32))

    def one(self, index: int) -> PushedLattice:
        """Return the lattice number `index` by itself."""
        first, last = self.firsts[index : index + 2]
        offsets, *per_arc, masses = self.arcs
        targets, labels, probabilities = (x[offsets[first] : offsets[last]] for x in per_arc)
        offsets = offsets[first : last + 1] - offsets[first]
        return PushedLattice(offsets, targets, labels, probabilities, masses[first:last])


@numba.njit(cache=True, nogil=True)
def matches(lattices: PushedLattices, chosen: np.ndarray, pattern: QueryFsa) -> np.ndarray:
    """Return the pattern's expected count and its best match's start and end, [chosen, 3]."""
    offsets, targets, labels, probabilities, masses = lattices.arcs
    hits, size = np.zeros((len(chosen), 3)), len(pattern.finals)
    for n, index in enumerate(chosen):
        first, count = lattices.firsts[index], lattices.firsts[index + 1] - lattices.firsts[index]
        # For each pair of states: the sum over the ways there, the best way, and when that began.
        cells, best_match = np.zeros((count, size, 3)), 0.0
        for state in range(count):
            here, moment = cells[state], lattices.times[first + state]
            here[0, 0] = here[0, 1] = masses[first + state]
            here[0, 2] = moment
            for a in range(offsets[first + state], offsets[first + state + 1]):
                there, label, probability = cells[targets[a]], labels[a], probabilities[a]
                for q in range(1, size if label <= SILENCE_WORD else 0):
                    there[q, 0] += here[q, 0] * probability
                    if here[q, 1] * probability > there[q, 1]:
                        there[q, 1], there[q, 2] = here[q, 1] * probability, here[q, 2]
                for p in range(pattern.offsets[max(label, 0)], pattern.offsets[max(label, 0) + 1]):
                    q, r = pattern.sources[p], pattern.targets[p]
                    if here[q, 0] > NEGLIGIBLE:
                        weight = probability * pattern.weights[p]
                        total, best = here[q, 0] * weight, here[q, 1] * weight
                        there[r, 0] += total
                        if best > there[r, 1]:
                            there[r, 1], there[r, 2] = best, here[q, 2]
                        if pattern.finals[r] > 0:
                            hits[n, 0] += total * pattern.finals[r]
                            if best * pattern.finals[r] > best_match:
                                best_match = best * pattern.finals[r]
                                hits[n, 1] = here[q, 2]
                                hits[n, 2] = lattices.times[first + targets[a]]
    return hits
