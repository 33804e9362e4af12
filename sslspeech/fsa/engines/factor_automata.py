"""Lattices and queries as plain acceptors, whose intersection holds the query's matches."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from sslspeech.fsa.graphs.arcs import FINAL, SILENCE_WORD, Fsa, arc_offsets, arcs_leaving
from sslspeech.fsa.lattice.composition import PushedLattices, QueryFsa


class FsaVector(NamedTuple):
    """Acceptors in one set of arrays. An arc's states count from its own acceptor's start.

    Attributes:
        firsts: [acceptors + 1], where each one's states begin.
        offsets: [states + 1], where each state's arcs begin.
    """

    firsts: np.ndarray
    offsets: np.ndarray
    sources: np.ndarray
    targets: np.ndarray
    labels: np.ndarray
    scores: np.ndarray

    @classmethod
    def of(cls, fsas: Sequence[Fsa]) -> "FsaVector":
        """In this order."""
        sizes = np.concatenate([[0], *(np.diff(fsa.offsets) for fsa in fsas)])
        columns = (np.concatenate([getattr(fsa, name) for fsa in fsas]) for name in cls._fields[2:])
        return cls(np.cumsum([0, *(fsa.states for fsa in fsas)]), sizes.cumsum(), *columns)


def of_lattices(
    lattices: PushedLattices, chosen: np.ndarray, entering: int
) -> tuple[FsaVector, np.ndarray]:
    """A new start leads to every state by the label `entering`, and every state to a new end.

    Also gives the time of each arc of those two kinds, and infinity for the others.
    """
    pushed, sizes = lattices.arcs, np.diff(lattices.firsts)[chosen]
    owners, states = arcs_leaving(lattices.firsts, chosen)
    leaving, arcs = arcs_leaving(pushed.offsets, states)
    own, times = states - lattices.firsts[chosen][owners] + 1, lattices.times[states]
    labels, probabilities = pushed.labels[arcs].clip(min=SILENCE_WORD), pushed.probabilities[arcs]
    rows = _possible_arcs(
        (owners, times, 0, own, entering, pushed.masses[states]),
        (owners[leaving], np.inf, own[leaving], pushed.targets[arcs] + 1, labels, probabilities),
        (owners, times, own, sizes[owners] + 1, FINAL, 1.0),
    )
    firsts = np.append(0, (sizes + 2).cumsum())
    numbers = firsts[rows[:, 0].astype(int)] + rows[:, 2].astype(int)
    order = numbers.argsort(kind="stable")
    offsets, rows = arc_offsets(numbers[order], firsts[-1]), rows[order]
    sources, targets, labels = rows[:, 2:5].T.astype(np.int32)
    return FsaVector(firsts, offsets, sources, targets, labels, np.log(rows[:, 5])), rows[:, 1]


def of_query(pattern: QueryFsa) -> Fsa:
    """Each state has a twin for after a pause, which cannot end the match."""
    count = len(pattern.finals)
    labels = np.repeat(np.arange(len(pattern.offsets) - 1), np.diff(pattern.offsets))
    sources, targets = pattern.sources + 1, pattern.targets + 1
    inner, later = np.arange(2, count + 1), pattern.sources > 0
    rows = _possible_arcs(
        (0, 1, len(pattern.offsets), 1.0),
        (sources, targets, labels, pattern.weights),
        (sources[later] + count, targets[later], labels[later], pattern.weights[later]),
        (inner, inner + count, SILENCE_WORD, 1.0),
        (inner + count, inner + count, SILENCE_WORD, 1.0),
        (inner, 2 * count + 1, FINAL, pattern.finals[1:]),
    )
    rows = rows[rows[:, 0].argsort(kind="stable")]
    sources, targets, labels = rows[:, :3].T.astype(np.int32)
    return Fsa(2 * count + 2, sources, targets, labels, np.log(rows[:, 3]))


def _possible_arcs(*groups: tuple[Any, ...]) -> np.ndarray:
    """A row per arc, from groups of columns that broadcast. The last column is a probability."""
    rows = np.concatenate([np.column_stack(np.broadcast_arrays(*group)) for group in groups])
    return np.asarray(rows[rows[:, -1] > 0])
