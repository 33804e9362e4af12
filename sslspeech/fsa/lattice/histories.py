"""Splitting a lattice's states by the words that lead to them."""

import numba
import numpy as np

from sslspeech.fsa.graphs.arcs import Fsa
from sslspeech.fsa.graphs.expansion import GraphTooLarge
from sslspeech.fsa.lm.ngram import START_ID
from sslspeech.fsa.lm.trie import Trie, advance

MAX_ARCS = 3_000_000


def split_states(
    lattice: Fsa, ids: np.ndarray, trie: Trie
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Split a lattice's states until all paths to each end with the same history in `trie`.

    Args:
        lattice: Its states must be in topological order.
        ids: [A], each arc's word in the language model; 0 for an arc without a word.

    Returns:
        For each new arc its original, source and target; for each new state its original; and for
        each new arc the log-probability of its word.
    """
    arrays = lattice.offsets, lattice.targets.astype(np.int64), ids.astype(np.int64)
    rows, scores, originals = _split(*arrays, trie)
    if len(rows) > MAX_ARCS:
        raise GraphTooLarge(f"a lattice's histories need more than {MAX_ARCS:,} arcs")
    states = originals.argsort(kind="stable")
    renumbered = states.argsort()
    order = renumbered[rows[:, 1]].argsort(kind="stable")
    arcs, sources, targets = rows[order].T
    return arcs, renumbered[sources], renumbered[targets], originals[states], scores[order]


@numba.njit(cache=True, nogil=True)
def _split(
    offsets: np.ndarray, targets: np.ndarray, ids: np.ndarray, trie: Trie
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    final, zero, start = len(offsets) - 2, 0, advance(trie, 0, START_ID)[1]
    copies, states, arcs = {(zero, start): zero}, [(zero, start)], [(zero, zero, zero)][:0]
    source, scores = 0, [0.0][:0]
    while source < len(states) and len(arcs) <= MAX_ARCS:
        state, history = states[source]
        for a in range(offsets[state], offsets[state + 1]):
            score, after = advance(trie, history, ids[a]) if ids[a] else (0.0, history)
            reached = (targets[a], zero if targets[a] == final else after)
            if reached not in copies:
                copies[reached] = len(states)
                states.append(reached)
            arcs.append((a, source, copies[reached]))
            scores.append(score)
        source += 1
    rows = np.empty((len(arcs), 3), np.int64)
    for i, arc in enumerate(arcs):
        rows[i, 0], rows[i, 1], rows[i, 2] = arc
    return rows, np.array(scores), np.array([state for state, _ in states])
