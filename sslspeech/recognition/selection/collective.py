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
from sslspeech.recognition.selection.hypotheses import PERCENT, Hypothesis

NO_ENTROPY = 1e-3  # In nats. Less counts as none.
NO_GAIN = 1e-6  # Gains this close count as equal.
AUTO_REDUCTION = 1.0  # What α · S sums to for an average lattice, over all the utterances.
MAX_EXACT_CONFUSIONS = 50_000  # With more, and an automatic α, picks are made in stages.
STAGES = 20  # How many times the entropies are then brought up to date.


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
    """Rank hypotheses by their expected entropy reduction, as in the paper's steps 2 to 5.

    Entropies stay between zero and the log of their lattice's number of paths.

    Equal gains go by the gain of step 2. With `veto`, an utterance whose gain is negative at
    step 2 is never picked, and its entropy leaves the sum. Without it, its own entropy comes to
    outweigh those of its rivals as they are picked, and nearly everything is selected.

    An `alpha` of None is scaled to the corpus, so that entropy is left until the last pick. Every
    pick then changes most gains, so a large corpus is picked in `STAGES`.
    """
    count = len(hypotheses)
    index = _index_of(hypotheses)
    kernel = _similarities(beta)
    pick = _pick if alpha or len(index.owners) <= MAX_EXACT_CONFUSIONS else _pick_in_stages
    kernel *= alpha or _scaled_alpha(count, index, kernel)
    entropies = np.array([0.0 if h.entropy < NO_ENTROPY else h.entropy for h in hypotheses])
    ceilings = np.array([h.most_entropy for h in hypotheses])
    first_gains = _summed(index, kernel, np.arange(count), entropies, count)

    by_first_gain = np.argsort(-np.rint(first_gains / NO_GAIN), kind="stable")
    allowed = first_gains > -NO_GAIN if veto else np.ones(count, bool)
    entropies = entropies * allowed
    gains = _summed(index, kernel, np.arange(count), entropies, count)
    candidates = by_first_gain[allowed[by_first_gain]]
    picks, picked_gains = pick(index, kernel, entropies, ceilings, gains, candidates)

    # The rest follow by their last gains, with the vetoed ones at the end.
    gains = np.where(allowed, gains, first_gains)
    rest = by_first_gain[~np.isin(by_first_gain, picks)]
    rest = rest[np.lexsort((-gains[rest], ~allowed[rest]))]
    ranked_gains = np.concatenate([picked_gains, gains[rest]])
    is_gain = abs(ranked_gains) > NO_GAIN
    return Ranking(np.concatenate([picks, rest]), ranked_gains * is_gain, len(picks))


def _scaled_alpha(count: int, index: _Index, kernel: np.ndarray) -> float:
    """Return the α at which training on everything removes a set share of an average entropy."""
    sums = _summed(index, kernel, np.arange(count), np.ones(count), count)
    return min(1.0, AUTO_REDUCTION / max(float(np.abs(sums).mean()), NO_GAIN))


def _summed(
    index: _Index, kernel: np.ndarray, chosen: np.ndarray, weights: np.ndarray, count: int
) -> np.ndarray:
    """Return the `count` gains that `_spread` gives when they start from zero."""
    sums = np.zeros(count)
    _spread(index, kernel, chosen, weights, sums)
    return sums


def _pick_in_stages(
    index: _Index,
    kernel: np.ndarray,
    entropies: np.ndarray,
    ceilings: np.ndarray,
    gains: np.ndarray,
    waiting: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Pick as `_pick` does, but bring the entropies up to date only `STAGES` times."""
    picks, picked_gains = waiting[:0], gains[:0]
    count = len(gains)
    stage_size = (count + STAGES - 1) // STAGES
    while len(waiting):
        waiting = waiting[np.argsort(-gains[waiting], kind="stable")]
        chosen = waiting[:stage_size][gains[waiting[:stage_size]] > -NO_GAIN]
        if not len(chosen):
            break
        picks = np.append(picks, chosen)
        picked_gains = np.append(picked_gains, gains[chosen])
        shares = _summed(index, kernel.T.copy(), chosen, np.ones(count), count)
        entropies = np.minimum(entropies * np.exp(-shares), np.maximum(ceilings, entropies))
        gains[:] = _summed(index, kernel, np.arange(count), entropies, count)
        waiting = waiting[len(chosen) :]
    return picks, picked_gains


def _similarities(beta: float) -> np.ndarray:
    """Return exp(-β · KL(p ‖ q)) for percents p of the lattice affected and q of the pick."""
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
        owners=owners[order],
        signs=signs[order],
        percents=percents[order],
        groups=groups[order],
        group_offsets=arc_offsets(groups[order], len(distinct)),
        by_owner=order.argsort(),
        owner_offsets=arc_offsets(owners, len(hypotheses)),
    )


@numba.njit(cache=True, nogil=True)
def _spread(
    index: _Index, kernel: np.ndarray, changed: np.ndarray, changes: np.ndarray, gains: np.ndarray
) -> None:
    """Add to every utterance's gain what follows from `changes` in the entropies of `changed`."""
    entries = [0][:0]
    for i in changed:
        for entry in index.by_owner[index.owner_offsets[i] : index.owner_offsets[i + 1]]:
            entries.append(entry)
    entries.sort()
    row = np.zeros(PERCENT)
    for n, entry in enumerate(entries):
        weight, group = index.signs[entry] * changes[index.owners[entry]], index.groups[entry]
        for q in range(PERCENT):
            row[q] += weight * kernel[index.percents[entry], q]
        if n + 1 == len(entries) or index.groups[entries[n + 1]] != group:
            for other in range(index.group_offsets[group], index.group_offsets[group + 1]):
                gains[index.owners[other]] += index.signs[other] * row[index.percents[other]]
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
    """Return the greedy picks and their gains. The order of `waiting` settles ties."""
    picks, picked_gains = np.empty_like(waiting), np.zeros(len(waiting))
    shares, changes = np.zeros(len(gains)), np.zeros(len(gains))
    # Zero entropy is final, so each pair keeps a shrinking list of the lattices that have some.
    live, live_ends = np.arange(len(index.owners)), index.group_offsets[1:].copy()
    for turn in range(len(picks)):
        best, best_gain = turn, gains[waiting[turn]]
        for n in range(turn + 1, len(waiting)):
            if gains[waiting[n]] > best_gain + NO_GAIN:
                best, best_gain = n, gains[waiting[n]]
        if best_gain < -NO_GAIN:
            return picks[:turn], picked_gains[:turn]
        picked = waiting[best]
        picks[turn], picked_gains[turn] = picked, best_gain
        for n in range(best, turn, -1):
            waiting[n] = waiting[n - 1]

        touched = [0][:0]
        for entry in index.by_owner[index.owner_offsets[picked] : index.owner_offsets[picked + 1]]:
            group = index.groups[entry]
            kept = index.group_offsets[group]
            for other in live[kept : live_ends[group]]:
                if entropies[index.owners[other]] > 0:
                    live[kept], kept = other, kept + 1
                    agreement = index.signs[other] * index.signs[entry]
                    similarity = kernel[index.percents[other], index.percents[entry]]
                    shares[index.owners[other]] += agreement * similarity
                    touched.append(index.owners[other])
            live_ends[group] = kept

        changed = [0][:0]
        for i in touched:  # Equation 3.
            lowered = min(entropies[i] * (1 - shares[i]), max(ceilings[i], entropies[i]))
            lowered, shares[i] = lowered if lowered >= NO_ENTROPY else 0.0, 0.0
            if lowered != entropies[i]:
                changes[i], entropies[i] = lowered - entropies[i], lowered
                changed.append(i)
        _spread(index, kernel, np.array(changed), changes, gains)
    return picks, picked_gains
