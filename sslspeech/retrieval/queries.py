"""Queries as automata: from the lattice of a spoken one, or from IPA (Zhuang and others, 3.2)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sslspeech.fsa.graphs.arcs import FINAL, SILENCE_WORD, arc_offsets
from sslspeech.fsa.graphs.phone_graph import PHONE_MARK
from sslspeech.fsa.lattice.composition import QueryFsa
from sslspeech.fsa.lattice.factors import PushedLattice
from sslspeech.fsa.lattice.word_lattice import Lattice
from sslspeech.recognition.model import Members
from sslspeech.retrieval.surrogates import similarities, surrogate

MAX_STATES = 300


class Query(NamedTuple):
    """What to look for.

    Attributes:
        outline: Its likely paths, whose short factors are looked up to find candidates.
        length: The number of tokens on its best path.
        frames: Its sound, spoken or sampled from the model, for rescoring.
        trust: The weight of the lattice's score beside that of the sound, unless one is given.
    """

    pattern: QueryFsa
    outline: PushedLattice
    length: int
    frames: np.ndarray | None = None
    trust: float = 0.0


def of_lattice(lattice: Lattice, width: float) -> Query:
    """The paper's query: the paths within `width` of the best, each with its probability."""
    while len((pruned := lattice.pruned(width)).times) > MAX_STATES and width > 0.01:
        width /= 2
    pushed, size, spoken = pruned.pushed(), len(pruned.times), pruned.labels > SILENCE_WORD
    pauses = np.eye(size)
    np.subtract.at(
        pauses, (pruned.sources[~spoken], pruned.targets[~spoken]), pushed.probabilities[~spoken]
    )
    closure = solve_triangular(pauses, np.eye(size))
    weights = closure[:, pruned.sources[spoken]] * pushed.probabilities[spoken]
    sources, arcs = np.nonzero(weights)
    arrays = (
        sources,
        pruned.targets[spoken][arcs],
        pruned.labels[spoken][arcs],
        weights[sources, arcs],
    )
    return Query(
        _pattern(*arrays, closure[:, -1], len(lattice.symbols)), pushed, len(lattice.best_arcs)
    )


def slots_of_lattice(lattice: Lattice, width: float) -> np.ndarray:
    """[best path's tokens, symbols]: the posterior of each label over each token's span."""
    pruned = lattice.pruned(width)
    starts, ends, best = (
        pruned.times[pruned.sources],
        pruned.times[pruned.targets],
        pruned.best_arcs,
    )
    overlaps = np.minimum(ends, ends[best, None]) - np.maximum(starts, starts[best, None])
    weights = overlaps.clip(min=0) * pruned.posteriors() * (pruned.labels > SILENCE_WORD)
    slots = weights @ (pruned.labels[:, None] == np.arange(len(lattice.symbols)))
    return np.asarray(slots / slots.sum(1, keepdims=True))


def slots_of_phones(
    phones: Sequence[str], symbols: Sequence[str], members: Members, width: float, sharpness: float
) -> np.ndarray:
    """[phones, symbols]: 1 for each phone's surrogate, and exp(sharpness · DFsim) for others.

    Those with a similarity below `-width` are left out. A marked name stands for that symbol alone.
    """
    slots = np.zeros((len(phones), len(symbols)))
    for row, phone in zip(slots, phones, strict=True):
        if phone.startswith(PHONE_MARK):
            row[symbols.index(phone[1:])] = 1
            continue
        near = similarities(phone, symbols, members)
        row[:] = np.exp(sharpness * near) * (near > -width)
        row[surrogate(phone, symbols, members)] = 1
    return slots


def of_slots(slots: np.ndarray, edits: float) -> Query:
    """A token per slot. `edits` is the weight of a wrong, a missing or an added one."""
    count, size = slots.shape
    anything = edits * (np.arange(size) > SILENCE_WORD)
    table = np.zeros((count + 1, count + 1, size))
    for state in range(count):
        table[state, state + 1] = np.maximum(slots[state], anything)
        table[state, state] = anything * (state > 0)
        if state:
            table[state - 1, state + 1] = edits * slots[state]
    finals = np.zeros(count + 1)
    finals[-2:] = edits, 1
    sources, targets, labels = np.nonzero(table)
    pattern = _pattern(sources, targets, labels, table[table > 0], finals, size)

    rows, labels = np.nonzero(slots)
    shares = (slots / slots.sum(1, keepdims=True))[rows, labels]
    rows, labels = np.append(rows, count), np.append(labels, FINAL).astype(np.int32)
    outline = PushedLattice(
        arc_offsets(rows, count + 2),
        (rows + 1).astype(np.int32),
        labels,
        np.append(shares, 1),
        np.ones(count + 2),
    )
    return Query(pattern, outline, count)


def _pattern(
    sources: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    finals: np.ndarray,
    symbols: int,
) -> QueryFsa:
    order = labels.argsort(kind="stable")
    ends = (x[order].astype(np.int32) for x in (sources, targets))
    return QueryFsa(
        arc_offsets(labels[order], symbols), *(*ends, weights[order], np.append(0, finals[1:]))
    )
