"""Greedy selection by expected entropy reduction (Varadarajan, Yu, Deng and Acero, section 2.2).

Training on utterance j is expected to lower the entropy of lattice i by α · H_i · S_ij. S_ij sums
± exp(-β · KL) over the confusion pairs that both have: plus where their best paths agree.
A pair's probability is a whole percent, so one row of 100 numbers per pair of words holds all
that the other lattices would gain from it. A pick updates only the rows that it touches.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numba
import numpy as np

from sslspeech.fsa.graphs.arcs import arc_offsets
from sslspeech.self_training.hypotheses import PERCENT, Hypothesis

NO_ENTROPY = 1e-3  # In nats. Less counts as none.
NO_GAIN = 1e-6  # Gains this close count as equal.
AUTO_REDUCTION = 1.0  # What α · S sums to for an average lattice, over all the utterances.
MAX_EXACT_CONFUSIONS, STAGES = 50_000, 20


class Ranking(NamedTuple):
    """Indices from best to worst, each one's gain at its turn, and how many to select."""

    order: np.ndarray
    gains: np.ndarray
    cutoff: int


class _Index(NamedTuple):
    """All confusions [E], grouped by pair of words, and listed by utterance."""

    owners: np.ndarray
    signs: np.ndarray
    percents: np.ndarray
    groups: np.ndarray
    group_offsets: np.ndarray
    by_owner: np.ndarray
    owner_offsets: np.ndarray


def rank(hypotheses: Sequence[Hypothesis], alpha: float | None, beta: float, veto: bool) -> Ranking:
    """Steps 2 to 5. Entropies stay between zero and the log of their lattice's number of paths.

    Equal gains go by the gain of step 2. With `veto`, an utterance whose gain is negative at
    step 2 is never picked, and its entropy leaves the sum. Without it, its own entropy comes to
    outweigh those of its rivals as they are picked, and nearly everything is selected.

    An `alpha` of None is scaled to the corpus, so that entropy is left until the last pick. Every
    pick then changes most gains, so a large corpus is picked in `STAGES`.
    """
    index, kernel = _index_of(hypotheses), _similarities(beta)
    pick = _pick if alpha or len(index.owners) <= MAX_EXACT_CONFUSIONS else _pick_in_stages
    kernel *= alpha or _scaled_alpha(len(hypotheses), index, kernel)
    entropies = np.array([h.entropy * (h.entropy >= NO_ENTROPY) for h in hypotheses])
    ceilings, first = np.array([h.most_entropy for h in hypotheses]), np.zeros(len(hypotheses))
    _spread(index, kernel, np.arange(len(first)), entropies, first)

    by_first = np.argsort(-np.rint(first / NO_GAIN), kind="stable")
    allowed = first > -NO_GAIN if veto else np.ones(len(first), bool)
    entropies, gains = entropies * allowed, np.zeros(len(first))
    _spread(index, kernel, np.arange(len(first)), entropies, gains)
    picks = pick(index, kernel, entropies, ceilings, gains, by_first[allowed[by_first]])

    gains = np.where(allowed, gains, first)
    left = by_first[~np.isin(by_first, picks[0])]
    left = left[np.lexsort((-gains[left], ~allowed[left]))]
    turns = np.concatenate([picks[1], gains[left]])
    return Ranking(np.concatenate([picks[0], left]), turns * (abs(turns) > NO_GAIN), len(picks[0]))


def _scaled_alpha(count: int, index: _Index, kernel: np.ndarray) -> float:
    """That at which training on everything would remove a set share of an average entropy."""
    sums = _summed(index, kernel, np.arange(count), np.ones(count), count)
    return min(1.0, AUTO_REDUCTION / max(float(np.abs(sums).mean()), NO_GAIN))


def _summed(
    index: _Index, kernel: np.ndarray, chosen: np.ndarray, weights: np.ndarray, count: int
) -> np.ndarray:
    """`_spread`, from nothing."""
    _spread(index, kernel, chosen, weights, sums := np.zeros(count))
    return sums


def _pick_in_stages(
    index: _Index,
    kernel: np.ndarray,
    entropies: np.ndarray,
    ceilings: np.ndarray,
    gains: np.ndarray,
    waiting: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """`_pick`, with the entropies brought up to date only `STAGES` times."""
    picks, turns, count = waiting[:0], gains[:0], len(gains)
    size = -(-count // STAGES)
    while len(waiting := waiting[np.argsort(-gains[waiting], kind="stable")]):
        chosen = waiting[:size][gains[waiting[:size]] > -NO_GAIN]
        if not len(chosen):
            break
        picks, turns = np.append(picks, chosen), np.append(turns, gains[chosen])
        shares = _summed(index, kernel.T.copy(), chosen, np.ones(count), count)
        entropies = np.minimum(entropies * np.exp(-shares), np.maximum(ceilings, entropies))
        gains[:], waiting = (
            _summed(index, kernel, np.arange(count), entropies, count),
            waiting[len(chosen) :],
        )
    return picks, turns


def _similarities(beta: float) -> np.ndarray:
    """exp(-β · KL(p ‖ q)) for percents p of the lattice affected, and q of the one picked."""
    q = np.arange(PERCENT).clip(min=1) / PERCENT
    p = q[:, None]
    return np.exp(-beta * (p * np.log(p / q) + (1 - p) * np.log((1 - p) / (1 - q))))


def _index_of(hypotheses: Sequence[Hypothesis]) -> _Index:
    pairs, signs, percents = (
        np.concatenate([getattr(h, name) for h in hypotheses])
        for name in ("pairs", "signs", "percents")
    )
    counts = [len(h.pairs) for h in hypotheses]
    owners = np.repeat(np.arange(len(hypotheses), dtype=np.int32), counts)
    distinct, groups = np.unique(pairs, return_inverse=True)
    order = groups.argsort(kind="stable")
    return _Index(
        *(owners[order], signs[order], percents[order], groups[order]),
        arc_offsets(groups[order], len(distinct)),
        order.argsort(),
        arc_offsets(owners, len(hypotheses)),
    )


@numba.njit(cache=True, nogil=True)
def _spread(
    index: _Index, kernel: np.ndarray, changed: np.ndarray, changes: np.ndarray, gains: np.ndarray
) -> None:
    """Add to every utterance's gain what follows from `changes` in the entropies of `changed`."""
    entries = [0][:0]
    for i in changed:
        for e in index.by_owner[index.owner_offsets[i] : index.owner_offsets[i + 1]]:
            entries.append(e)
    entries.sort()
    row = np.zeros(PERCENT)
    for n, e in enumerate(entries):
        weight, group = index.signs[e] * changes[index.owners[e]], index.groups[e]
        for q in range(PERCENT):
            row[q] += weight * kernel[index.percents[e], q]
        if n + 1 == len(entries) or index.groups[entries[n + 1]] != group:
            for f in range(index.group_offsets[group], index.group_offsets[group + 1]):
                gains[index.owners[f]] += index.signs[f] * row[index.percents[f]]
            row[:] = 0.0


@numba.njit(cache=True, nogil=True)
def _pick(
    index: _Index,
    kernel: np.ndarray,
    entropies: np.ndarray,
    ceilings: np.ndarray,
    gains: np.ndarray,
    waiting: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The picks among `waiting`, which is in the order that settles ties, and their gains."""
    picks, turns = np.empty_like(waiting), np.zeros(len(waiting))
    shares, changes = np.zeros(len(gains)), np.zeros(len(gains))
    # Zero entropy is final, so each pair keeps a shrinking list of the lattices that have some.
    live, live_ends = np.arange(len(index.owners)), index.group_offsets[1:].copy()
    for turn in range(len(picks)):
        best, top = turn, gains[waiting[turn]]
        for n in range(turn + 1, len(waiting)):
            if gains[waiting[n]] > top + NO_GAIN:
                best, top = n, gains[waiting[n]]
        if top < -NO_GAIN:
            return picks[:turn], turns[:turn]
        j = waiting[best]
        picks[turn], turns[turn] = j, top
        for n in range(best, turn, -1):
            waiting[n] = waiting[n - 1]

        touched = [0][:0]
        for e in index.by_owner[index.owner_offsets[j] : index.owner_offsets[j + 1]]:
            group = index.groups[e]
            kept = index.group_offsets[group]
            for f in live[kept : live_ends[group]]:
                if entropies[index.owners[f]] > 0:
                    live[kept], kept = f, kept + 1
                    agreement = index.signs[f] * index.signs[e]
                    similarity = kernel[index.percents[f], index.percents[e]]
                    shares[index.owners[f]] += agreement * similarity
                    touched.append(index.owners[f])
            live_ends[group] = kept

        changed = [0][:0]
        for i in touched:  # Equation 3.
            lowered = min(entropies[i] * (1 - shares[i]), max(ceilings[i], entropies[i]))
            lowered, shares[i] = lowered if lowered >= NO_ENTROPY else 0.0, 0.0
            if lowered != entropies[i]:
                changes[i], entropies[i] = lowered - entropies[i], lowered
                changed.append(i)
        _spread(index, kernel, np.array(changed), changes, gains)
    return picks, turns
