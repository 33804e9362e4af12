"""From a graph of phones to a graph of tied HMM states, with context across words.

Each phone's HMM is chosen as it is entered, so a path commits to the phones that come next. Word
labels therefore stay on the last frame of their word, and times need no later repair.
"""

from typing import Any

import numba
import numpy as np

from sslspeech.errors import InputError
from sslspeech.fsa.context import PLACES, SILENCE, ContextTree, find_pdf
from sslspeech.fsa.graph import FINAL, NO_WORD, Fsa, HmmGraph, arc_offsets
from sslspeech.fsa.phone_graph import COST, HISTORY, LM, SOURCE, SYMBOL, TARGET, WORD, PhoneGraph

MAX_ARCS = 30_000_000
BITS = 10  # Per phone, in a packed sequence.
MASK = (1 << BITS) - 1
THE_END = MASK  # In place of a phone, after the last one.
MULTIPLIER = 0x5851F42D4C957F2D


class GraphTooLarge(InputError):
    """A graph passed its budget of states or arcs."""


def expand(phones: PhoneGraph, tree: ContextTree) -> HmmGraph:
    """Replace each phone by its left-to-right HMM for each context in which it can occur."""
    offsets = arc_offsets(phones.arcs[:, SOURCE], len(phones.finals))
    futures = _futures(offsets, phones.arcs, phones.finals, tree.width // 2)
    states, rows = _expand(
        *(offsets, phones.arcs, phones.finals, *futures),
        *(tree.width // 2, tree.sizes, tree.roots, tree.nodes, tree.questions),
    )
    if len(rows) > MAX_ARCS or len(phones.finals) >= 1 << 63 - 4 * BITS:
        raise GraphTooLarge(
            f"the decoding graph passes the limit of {MAX_ARCS:,} arcs; "
            "use a smaller language model, or set decoding.order=1"
        )
    rows = rows[rows[:, 0].argsort(kind="stable")]
    sources, targets, labels, origins, positions, roles = np.ascontiguousarray(rows.T)

    # A final arc's origin is a state; give it any arc's, and overwrite what that brings.
    final = labels == FINAL
    arc = np.where(final, 0, origins)
    weighted, ending = (roles & 1) > 0, (roles & 2) > 0
    lm = phones.weights[arc, LM] * weighted
    lm[final], targets[final] = phones.finals[origins[final]], states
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
    """For each state, the distinct sequences of `reach` phones that can follow it, packed.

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
    rows[at, 0], rows[at, 1], rows[at, 2] = source, target, label
    rows[at, 3], rows[at, 4], rows[at, 5] = origin, position, role
    return at + 1


@numba.njit(cache=True, nogil=True)
def _expand(
    offsets: np.ndarray,
    arcs: np.ndarray,
    finals: np.ndarray,
    future_starts: np.ndarray,
    futures: np.ndarray,
    reach: int,
    sizes: np.ndarray,
    roots: np.ndarray,
    nodes: np.ndarray,
    questions: np.ndarray,
) -> tuple[int, np.ndarray]:
    """Returns the number of states, and arcs: source, target, label, origin, position, role.

    A junction, between phones, is a state of the phone graph with the phones behind it and those
    promised ahead. Role bit 1 marks the arc that carries its origin's weights, and bit 2 those
    that end its phone.
    """
    zero: Any = np.int64(0)  # A literal would make numba compile `_put` once for each.
    span = BITS * reach
    junctions, hmms = {-1: 0}, {-1: 0}
    pending = [(zero, zero, zero, -1)]  # Id, state, behind, ahead; the start promises nothing.
    rows, used, states = np.empty((1024, 6), np.int32), zero, 1
    window, pdfs = np.zeros(2 * reach + 2, np.int64), np.zeros(roots.shape[1], np.int64)
    while len(pending) and used <= MAX_ARCS:
        here, state, behind, ahead = pending.pop()
        for a in range(offsets[state], offsets[state + 1]):
            phone, target = arcs[a, SYMBOL] // PLACES, arcs[a, TARGET]
            if reach and ahead >= 0 and ahead & MASK != phone:
                continue
            size, passed = sizes[phone], (behind << BITS | phone) & (1 << span) - 1
            window[reach], window[-1] = phone, arcs[a, SYMBOL] % PLACES

            # Futures that give the same tied states share an HMM, with an exit for each.
            options = futures[future_starts[target] : future_starts[target + 1]]
            tied, kinds = np.empty((len(options), size), np.int64), np.zeros(len(options), np.int64)
            for f, future in enumerate(options):
                if reach == 2 and ahead >= 0 and future & MASK != ahead >> BITS:
                    continue
                for step in range(reach):
                    following = future >> BITS * step & MASK
                    window[reach + 1 + step] = SILENCE if following == THE_END else following
                    window[reach - 1 - step] = behind >> BITS * step & MASK
                for position in range(size):
                    tied[f, position] = find_pdf(nodes, questions, roots[phone, position], window)
                    kinds[f] = (kinds[f] + tied[f, position] + 1) * MULTIPLIER
                kinds[f] = kinds[f] * 2 + 1  # Zero is left to mean impossible, or done.

            for f in range(len(options)):
                kind = kinds[f]
                if kind == 0:
                    continue
                exits = [zero][:0]
                identity = ((kind + arcs[a, WORD]) * MULTIPLIER + arcs[a, HISTORY]) * MULTIPLIER
                identity = (identity + arcs[a, SYMBOL]) * MULTIPLIER
                for g in range(f, len(options)):
                    if kinds[g] == kind:
                        kinds[g], key = 0, (target << span | passed) << span | options[g]
                        if key not in junctions:
                            junctions[key] = states
                            pending.append((states, target, passed, options[g]))
                            states += 1
                        exits.append(junctions[key])
                        identity = (identity ^ identity >> 29 ^ exits[-1]) * MULTIPLIER
                if used + 3 * len(exits) + 2 * size + 2 > len(rows):
                    rows = np.concatenate(
                        (rows, np.empty((len(rows) + 3 * len(exits), 6), np.int32))
                    )
                pdfs = tied[f]
                if identity not in hmms:
                    first = hmms[identity] = states
                    states += size
                    for p in range(size):
                        used = _put(rows, used, first + p, first + p, 2 * pdfs[p], a, p, zero)
                        if p:
                            used = _put(
                                rows, used, first + p - 1, first + p, 2 * pdfs[p] + 1, a, p, zero
                            )
                    # The arc to a junction takes the last frame, which may be the state's only one.
                    for exit_ in exits:
                        for back in range(min(2, size)):
                            used = _put(
                                rows,
                                used,
                                states - 1 - back,
                                exit_,
                                2 * pdfs[-1] + back,
                                a,
                                size - 1,
                                zero + 2,
                            )
                used = _put(rows, used, here, hmms[identity], 2 * pdfs[0] + 1, a, zero, zero + 1)
                if size == 1:
                    for exit_ in exits:
                        used = _put(rows, used, here, exit_, 2 * pdfs[0] + 1, a, zero, zero + 3)
        if finals[state] > -np.inf and (reach == 0 or ahead < 0 or ahead & MASK == THE_END):
            if used == len(rows):
                rows = np.concatenate((rows, rows))
            used = _put(rows, used, here, zero, zero + FINAL, state, zero, zero)
    return states, rows[:used]
