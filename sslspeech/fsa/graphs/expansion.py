"""From a graph of phones to a graph of tied HMM states, with context across words.

Each phone's HMM is chosen as it is entered, so a path commits to the phones that come next. Word
labels therefore stay on the last frame of their word, and times need no later repair.
"""

from typing import Any

import numba
import numpy as np

from sslspeech.errors import InputError
from sslspeech.fsa.graphs.arcs import FINAL, NO_WORD, Fsa, HmmGraph, arc_offsets
from sslspeech.fsa.graphs.context import PLACES, SILENCE, ContextTree, find_pdf
from sslspeech.fsa.graphs.phone_graph import (
    COST,
    HISTORY,
    LM,
    SOURCE,
    SYMBOL,
    TARGET,
    WORD,
    PhoneGraph,
)

MAX_ARCS = 30_000_000
BITS = 10  # Per phone, in a packed sequence.
MASK = (1 << BITS) - 1
THE_END = MASK  # In place of a phone, after the last one.
MULTIPLIER = 0x5851F42D4C957F2D  # Of a 64-bit hash.
# The bits of an arc's role.
WEIGHTED = 1  # It carries its phone's weights.
ENDING = 2  # It ends its phone.


class GraphTooLarge(InputError):
    """The error for a graph that passes its budget of states or arcs."""


def expand(phones: PhoneGraph, tree: ContextTree) -> HmmGraph:
    """Replace each phone by its left-to-right HMM for each context in which it can occur."""
    offsets = arc_offsets(phones.arcs[:, SOURCE], len(phones.finals))
    reach = tree.width // 2
    future_starts, futures = _futures(offsets, phones.arcs, phones.finals, reach)
    states, rows = _expand(
        offsets,
        phones.arcs,
        phones.weights,
        phones.finals,
        future_starts,
        futures,
        reach,
        tree.sizes,
        tree.roots,
        tree.nodes,
        tree.questions,
    )
    if len(rows) > MAX_ARCS or len(phones.finals) >= 1 << (63 - 4 * BITS):
        raise GraphTooLarge(
            f"the decoding graph passes the limit of {MAX_ARCS:,} arcs; "
            "use a smaller language model, or set decoding.order=1"
        )
    rows = rows[rows[:, 0].argsort(kind="stable")]
    sources, targets, labels, origins, positions, roles = np.ascontiguousarray(rows.T)

    # A final arc's origin is a state; give it any arc's, and overwrite what that brings.
    final = labels == FINAL
    arc = np.where(final, 0, origins)
    weighted, ending = (roles & WEIGHTED) > 0, (roles & ENDING) > 0
    lm = phones.weights[arc, LM] * weighted
    lm[final] = phones.finals[origins[final]]
    targets[final] = states
    pdfs, columns = np.unique(labels[~final] >> 1, return_inverse=True)
    labels[~final] = 2 * columns + (labels[~final] & 1)
    return HmmGraph(
        Fsa(states + 1, sources, targets, labels, phones.weights[arc, COST] * weighted + lm),
        pdfs.astype(np.int64),
        lm,
        np.where(ending, phones.arcs[arc, WORD], NO_WORD).astype(np.int32),
        phones.arcs[arc, HISTORY].astype(np.int32),
        phones.arcs[arc, SYMBOL].astype(np.int16),
        positions.astype(np.int8),
    )


@numba.njit(cache=True, nogil=True)
def _futures(
    offsets: np.ndarray, arcs: np.ndarray, finals: np.ndarray, reach: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each state, the distinct packed sequences of `reach` phones that can follow.

    The nearest phone is in the lowest bits. Returns offsets by state, and the sequences.
    """
    starts, sequences = np.arange(len(finals) + 1), np.zeros(len(finals), np.int64)
    for length in range(1, reach + 1):
        longer, new_starts = [0][:0], np.zeros(len(finals) + 1, np.int64)
        last_seen = np.full(1 << BITS * length, -1, np.int32)
        for state in range(len(finals)):
            if finals[state] > -np.inf:
                longer.append((1 << BITS * length) - 1)
            for a in range(offsets[state], offsets[state + 1]):
                for rest in sequences[starts[arcs[a, TARGET]] : starts[arcs[a, TARGET] + 1]]:
                    sequence = rest << BITS | arcs[a, SYMBOL] // PLACES
                    if last_seen[sequence] != state:
                        last_seen[sequence] = state
                        longer.append(sequence)
            new_starts[state + 1] = len(longer)
        starts, sequences = new_starts, np.array(longer)
    return starts, sequences


@numba.njit(cache=True, nogil=True)
def _put(
    rows: np.ndarray,
    at: int,
    source: int,
    target: int,
    label: int,
    origin: int,
    position: int,
    role: int,
) -> int:
    """Write one arc into row `at`, and return the next free row."""
    rows[at, 0], rows[at, 1], rows[at, 2] = source, target, label
    rows[at, 3], rows[at, 4], rows[at, 5] = origin, position, role
    return at + 1


@numba.njit(cache=True, nogil=True)
def _put_hmm(
    rows: np.ndarray, at: int, first: int, pdfs: np.ndarray, exits: list[int], origin: int
) -> int:
    """Write the arcs within and out of a phone whose states count from `first`, as `_put` does."""
    no_role: Any = np.int64(0)
    for position, pdf in enumerate(pdfs):
        at = _put(rows, at, first + position, first + position, 2 * pdf, origin, position, no_role)
        if position:
            at = _put(
                rows,
                at,
                first + position - 1,
                first + position,
                2 * pdf + 1,
                origin,
                position,
                no_role,
            )
    # The arc to a junction takes the last frame, which may be the last state's only one.
    last = len(pdfs) - 1
    for exit_ in exits:
        for entering in range(min(2, len(pdfs))):
            source, label = first + last - entering, 2 * pdfs[last] + entering
            at = _put(rows, at, source, exit_, label, origin, last, no_role + ENDING)
    return at


@numba.njit(cache=True, nogil=True)
def _tie(
    futures: np.ndarray,
    ahead: int,
    window: np.ndarray,
    roots: np.ndarray,
    nodes: np.ndarray,
    questions: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return a phone's tied states before each future, and their hash: 0 for a broken promise."""
    reach = len(window) // 2 - 1
    tied, kinds = np.empty((len(futures), len(roots)), np.int64), np.zeros(len(futures), np.int64)
    for f, future in enumerate(futures):
        if reach == 2 and ahead >= 0 and future & MASK != ahead >> BITS:
            continue
        for step in range(reach):
            following = future >> BITS * step & MASK
            window[reach + 1 + step] = SILENCE if following == THE_END else following
        for position, root in enumerate(roots):
            tied[f, position] = find_pdf(nodes, questions, root, window)
            kinds[f] = (kinds[f] + tied[f, position] + 1) * MULTIPLIER
        kinds[f] = kinds[f] * 2 + 1
    return tied, kinds


@numba.njit(cache=True, nogil=True)
def _expand(
    offsets: np.ndarray,
    arcs: np.ndarray,
    weights: np.ndarray,
    finals: np.ndarray,
    future_starts: np.ndarray,
    futures: np.ndarray,
    reach: int,
    sizes: np.ndarray,
    roots: np.ndarray,
    nodes: np.ndarray,
    questions: np.ndarray,
) -> tuple[int, np.ndarray]:
    """Return the number of states, and arcs as source, target, label, origin, position, role.

    A junction, between phones, is a state of the phone graph with the phones behind it and those
    promised ahead. An arc's origin is the phone graph's arc that it is part of.
    """
    zero: Any = np.int64(0)  # A literal would make numba compile `_put` once for each.
    span = BITS * reach
    junctions, hmms = {-1: 0}, {-1: 0}
    pending = [(zero, zero, zero, -1)]  # Id, state, behind, ahead; the start promises nothing.
    rows, used, states = np.empty((1024, 6), np.int32), zero, 1
    window = np.zeros(2 * reach + 2, np.int64)
    while len(pending) and used <= MAX_ARCS:
        here, state, behind, ahead = pending.pop()
        entered = {(-1, 0.0, 0.0)}
        for a in range(offsets[state], offsets[state + 1]):
            phone, target = arcs[a, SYMBOL] // PLACES, arcs[a, TARGET]
            if reach and ahead >= 0 and ahead & MASK != phone:
                continue
            passed = (behind << BITS | phone) & (1 << span) - 1
            window[reach], window[-1] = phone, arcs[a, SYMBOL] % PLACES
            for step in range(reach):
                window[reach - 1 - step] = behind >> BITS * step & MASK

            # Futures that give the same tied states share an HMM, with an exit for each.
            options = futures[future_starts[target] : future_starts[target + 1]]
            tied, kinds = _tie(
                options, ahead, window, roots[phone, : sizes[phone]], nodes, questions
            )
            for f in range(len(options)):
                kind = kinds[f]
                if kind == 0:
                    continue
                exits = [zero][:0]
                identity = ((kind + arcs[a, WORD]) * MULTIPLIER + arcs[a, HISTORY]) * MULTIPLIER
                identity = (identity + phone) * MULTIPLIER
                for g in range(f, len(options)):
                    if kinds[g] == kind:
                        kinds[g], key = 0, (target << span | passed) << span | options[g]
                        if key not in junctions:
                            junctions[key] = states
                            pending.append((states, target, passed, options[g]))
                            states += 1
                        exits.append(junctions[key])
                        identity = (identity ^ identity >> 29 ^ exits[-1]) * MULTIPLIER
                pdfs = tied[f]
                needed = 3 * len(exits) + 2 * len(pdfs) + 2
                if used + needed > len(rows):
                    rows = np.concatenate((rows, np.empty((len(rows) + needed, 6), np.int32)))
                if identity not in hmms:
                    hmms[identity] = states
                    used = _put_hmm(rows, used, states, pdfs, exits, a)
                    states += len(pdfs)
                # Places that the tree does not tell apart are one way in, not several.
                way_in = (hmms[identity], weights[a, LM], weights[a, COST])
                if way_in in entered:
                    continue
                entered.add(way_in)
                label = 2 * pdfs[0] + 1
                used = _put(rows, used, here, hmms[identity], label, a, zero, zero + WEIGHTED)
                for exit_ in exits if len(pdfs) == 1 else exits[:0]:  # A phone of one frame.
                    used = _put(rows, used, here, exit_, label, a, zero, zero + WEIGHTED + ENDING)
        if finals[state] > -np.inf and (reach == 0 or ahead < 0 or ahead & MASK == THE_END):
            if used == len(rows):
                rows = np.concatenate((rows, rows))
            used = _put(rows, used, here, zero, zero + FINAL, state, zero, zero)
    return states, rows[:used]
