"""Splitting a lattice's states by the words that lead to them."""

import numba
import numpy as np

from sslspeech.fsa.graphs.arcs import Fsa
from sslspeech.fsa.graphs.expansion import GraphTooLarge
from sslspeech.fsa.lm.ngram import BITS, START_ID

MAX_ARCS = 3_000_000


def split_states(
    lattice: Fsa, ids: np.ndarray, order: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """An equivalent lattice in which all paths to a state end with the same `order - 1` words.

    Args:
        lattice: With its states in topological order.
        ids: [A], each arc's word in a language model; 0 for an arc without a word.
        order: The length of the n-grams.

    Returns:
        For each new arc its original, source and target; for each new state its original; and for
        each new arc the packed n-gram that it ends.
    """
    mask = (1 << BITS * (order - 1)) - 1
    arrays = lattice.offsets, lattice.targets.astype(np.int64), ids.astype(np.int64)
    rows, originals = _split(*arrays, mask, START_ID & mask)
    if len(rows) > MAX_ARCS:
        raise GraphTooLarge(f"a lattice's {order}-grams need more than {MAX_ARCS:,} arcs")
    states = originals.argsort(kind="stable")
    renumbered = states.argsort()
    arcs, sources, targets, keys = rows[renumbered[rows[:, 1]].argsort(kind="stable")].T
    return arcs, renumbered[sources], renumbered[targets], originals[states], keys


@numba.njit(cache=True, nogil=True)
def _split(
    offsets: np.ndarray, targets: np.ndarray, ids: np.ndarray, mask: int, start: int
) -> tuple[np.ndarray, np.ndarray]:
    final, zero = len(offsets) - 2, 0
    copies, states, arcs = {(zero, start): zero}, [(zero, start)], [(zero, zero, zero, zero)][:0]
    source = 0
    while source < len(states) and len(arcs) <= MAX_ARCS:
        state, history = states[source]
        for a in range(offsets[state], offsets[state + 1]):
            key = history << BITS | ids[a] if ids[a] else history
            reached = (targets[a], zero if targets[a] == final else key & mask)
            if reached not in copies:
                copies[reached] = len(states)
                states.append(reached)
            arcs.append((a, source, copies[reached], key))
        source += 1
    rows = np.empty((len(arcs), 4), np.int64)
    for i, arc in enumerate(arcs):
        rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3] = arc
    return rows, np.array([state for state, _ in states])
