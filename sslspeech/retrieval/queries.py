"""Queries as automata: from the lattice of a spoken one, or from IPA (Zhuang and others, 3.2)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from sslspeech.fsa.graphs.arcs import FINAL, SILENCE_WORD, arc_offsets
from sslspeech.fsa.graphs.phone_graph import PHONE_MARK
from sslspeech.fsa.lattice.composition import QueryFsa
from sslspeech.fsa.lattice.factors import PushedLattice
from sslspeech.fsa.lattice.word_lattice import Lattice
from sslspeech.recognition.model import Members
from sslspeech.retrieval.surrogates import similarities, surrogate

MAX_STATES = 300


class Query(NamedTuple):
    """A query as the search takes it: an automaton of tokens, and optionally its sound.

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
    """Return the paper's query: the paths within `width` of the best, with their probabilities."""
    pruned = lattice.pruned(width)
    while len(pruned.times) > MAX_STATES and width > 0.01:
        width /= 2
        pruned = lattice.pruned(width)
    pushed = pruned.pushed()
    size = len(pruned.times)
    spoken = pruned.labels > SILENCE_WORD
    # Remove the pauses as epsilons. Their closure is the inverse of I minus their probabilities.
    pauses = np.eye(size)
    np.subtract.at(
        pauses, (pruned.sources[~spoken], pruned.targets[~spoken]), pushed.probabilities[~spoken]
    )
    closure = scipy.linalg.solve_triangular(pauses, np.eye(size))
    weights = closure[:, pruned.sources[spoken]] * pushed.probabilities[spoken]
    sources, arcs = np.nonzero(weights)
    pattern = _pattern(
        sources,
        targets=pruned.targets[spoken][arcs],
        labels=pruned.labels[spoken][arcs],
        weights=weights[sources, arcs],
        finals=closure[:, -1],
        symbols=len(lattice.symbols),
    )
    return Query(pattern, pushed, len(lattice.best_arcs))


def slots_of_lattice(lattice: Lattice, width: float) -> np.ndarray:
    """Return [best path's tokens, symbols]: the posterior of each label over each token's span."""
    pruned = lattice.pruned(width)
    starts, ends = pruned.times[pruned.sources], pruned.times[pruned.targets]
    best = pruned.best_arcs
    overlaps = np.minimum(ends, ends[best, None]) - np.maximum(starts, starts[best, None])
    weights = overlaps.clip(min=0) * pruned.posteriors() * (pruned.labels > SILENCE_WORD)
    slots = weights @ (pruned.labels[:, None] == np.arange(len(lattice.symbols)))
    return np.asarray(slots / slots.sum(1, keepdims=True))


def slots_of_phones(
    phones: Sequence[str], symbols: Sequence[str], members: Members, width: float, sharpness: float
) -> np.ndarray:
    """Return [phones, symbols]: 1 for a phone's surrogate, exp(sharpness · DFsim) for others.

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
    """Return a query with a token per slot. `edits` weighs a wrong, a missing or an added token."""
    count, size = slots.shape
    anything = edits * (np.arange(size) > SILENCE_WORD)
    table = np.zeros((count + 1, count + 1, size))  # Arc weights, by source, target and label.
    for state in range(count):
        table[state, state + 1] = np.maximum(slots[state], anything)
        if state > 0:
            table[state, state] = anything  # An added token.
            table[state - 1, state + 1] = edits * slots[state]  # A missing token.
    finals = np.zeros(count + 1)
    finals[-2:] = edits, 1
    sources, targets, labels = np.nonzero(table)
    pattern = _pattern(sources, targets, labels, table[table > 0], finals, size)

    rows, labels = np.nonzero(slots)
    shares = (slots / slots.sum(1, keepdims=True))[rows, labels]
    rows = np.append(rows, count)
    labels = np.append(labels, FINAL).astype(np.int32)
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
    return QueryFsa(
        offsets=arc_offsets(labels[order], symbols),
        sources=sources[order].astype(np.int32),
        targets=targets[order].astype(np.int32),
        weights=weights[order],
        finals=np.append(0, finals[1:]),
    )
