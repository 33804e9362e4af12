"""From frame scores to word lattices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numba
import numpy as np
from torch import Tensor

from sslspeech.fsa.beam_search import Links
from sslspeech.fsa.engine import Beams, Engine
from sslspeech.fsa.graph import FINAL, NO_WORD, SILENCE_WORD, Fsa, HmmGraph
from sslspeech.fsa.lattice import Lattice
from sslspeech.threads import map_threads

# How many different previous words each point of the search may remember.
PREDECESSORS = 10


@dataclass(frozen=True, eq=False)
class Search:
    """A graph with the weights and beams to decode it by. See `Lattice` for the weights."""

    graph: HmmGraph
    symbols: Sequence[str]
    lm_weight: float
    word_bonus: float
    beams: Beams
    engine: Engine

    @cached_property
    def _fsa(self) -> Fsa:
        graph = self.graph
        scores = (graph.fsa.scores - graph.lm) / self.lm_weight + graph.lm
        return replace(graph.fsa, scores=scores + self.word_bonus * (graph.words > SILENCE_WORD))

    def __call__(self, scores: Tensor, lengths: Tensor, frame_rate: float) -> list[Lattice]:
        """A lattice for each utterance of `scores` [B, T, C], which is scaled in place."""
        found = self.engine.search(self._fsa, scores.div_(self.lm_weight), lengths, self.beams)
        values = scores.cpu().numpy()
        return map_threads(
            lambda b: self._lattice(found[b], values[b], frame_rate), range(len(found))
        )

    def _lattice(self, links: Links, scores: np.ndarray, frame_rate: float) -> Lattice:
        graph, arcs, frames = self.graph, links.arcs, links.frames
        last, partial = frames.max(), bool((arcs < 0).any())
        spoken, real = frames < last, arcs >= 0
        emitted = np.where(
            spoken, scores[frames.clip(max=len(scores) - 1), graph.fsa.labels[arcs]], 0
        )
        words = np.where(spoken, graph.words[arcs], FINAL)
        if partial:  # The unfinished word counts as a pause.
            words[(frames == last - 1) & (words == NO_WORD)] = SILENCE_WORD
        lm = real * graph.lm[arcs]
        parts = np.stack(
            [
                emitted + real * self._fsa.scores[arcs],
                emitted * np.float64(self.lm_weight) + real * graph.fsa.scores[arcs] - lm,
                lm,
            ],
            axis=1,
        )
        kinds = words.astype(np.int64) << 32 | graph.histories[arcs]
        rows, weights, ends = _merge_into_words(
            links.sources, links.targets, frames, kinds, parts, float(self.beams.lattice)
        )
        order = rows[:, 0].argsort(kind="stable")
        sources, targets, labels = rows[order].T.astype(np.int32, order="C")
        targets[labels == FINAL] = len(ends)
        lattice = Lattice(
            *(self.symbols, sources, targets, labels, weights[order, 1], weights[order, 2]),
            *(np.append(ends, last) / frame_rate, self.lm_weight, self.word_bonus, partial),
        )
        return replace(lattice.pruned(self.beams.lattice), engine=self.engine)


@numba.njit(cache=True, nogil=True)
def _merge_into_words(
    sources: np.ndarray,
    targets: np.ndarray,
    frames: np.ndarray,
    kinds: np.ndarray,
    parts: np.ndarray,
    beam: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Join each word's frames into one arc, by the word-pair approximation (Ney and Aubert, 1994).

    A word's start time depends only on the word before it, so a word sequence has one path
    rather than one per segmentation. A link's kind is its word and history, and its parts are
    its total, acoustic and LM scores. Returns arcs (source, target, word), their parts with the
    total counted from the start, and each state's frame.
    """
    nodes, zero = targets.max() + 1, 0
    onward = np.full(nodes, -np.inf)
    onward[-1] = 0.0
    for link in range(len(sources) - 1, -1, -1):
        onward[sources[link]] = max(onward[sources[link]], parts[link, 0] + onward[targets[link]])
    floor = onward[0] - beam - 1e-3

    # A token is the best way to a node after some previous word: that word's kind, the lattice
    # state where it ended, and the parts since. Only two frames' nodes have any at one time.
    ring = 2 * np.bincount(frames).max() + 2
    counts, marks = np.zeros(nodes, np.int64), np.zeros((ring, PREDECESSORS, 2), np.int64)
    sums = np.zeros((ring, PREDECESSORS, 3))
    counts[0] = 1
    states, places, ends = {(zero, zero): 0}, {(zero, zero): 0}, [zero]
    arcs, weights = [(zero, zero, zero)][:0], [(0.0, 0.0, 0.0)][:0]
    for link in range(len(sources)):
        source, target, word = sources[link], targets[link], kinds[link] >> 32
        here, there = source % ring, target % ring
        for token in range(counts[source]):
            kind, origin = marks[here, token, 0], marks[here, token, 1]
            total = sums[here, token, 0] + parts[link, 0]
            acoustic, lm = (
                sums[here, token, 1] + parts[link, 1],
                sums[here, token, 2] + parts[link, 2],
            )
            if total + onward[target] < floor:
                continue
            if word == FINAL:
                arcs.append((origin, zero, word))
                weights.append((total, acoustic, lm))
                continue
            if word != NO_WORD:
                if (target, kinds[link]) not in states:
                    states[target, kinds[link]] = len(ends)
                    ends.append(frames[link] + 1)
                state = states[target, kinds[link]]
                if (state, kind) not in places:
                    places[state, kind] = len(arcs)
                    arcs.append((origin, state, word))
                    weights.append((-np.inf, 0.0, 0.0))
                place = places[state, kind]
                if total > weights[place][0]:
                    arcs[place], weights[place] = (origin, state, word), (total, acoustic, lm)
                kind, origin, acoustic, lm = kinds[link], state, 0.0, 0.0

            # Compete with the token of the same kind; failing that, take a free or the worst slot.
            slot, worst = -1, 0
            for other in range(counts[target]):
                slot = other if marks[there, other, 0] == kind else slot
                worst = other if sums[there, other, 0] < sums[there, worst, 0] else worst
            if slot < 0 and counts[target] < PREDECESSORS:
                slot = counts[target]
                counts[target] += 1
                sums[there, slot, 0] = -np.inf
            slot = worst if slot < 0 else slot
            if total > sums[there, slot, 0]:
                marks[there, slot, 0], marks[there, slot, 1] = kind, origin
                sums[there, slot, 0], sums[there, slot, 1], sums[there, slot, 2] = (
                    total,
                    acoustic,
                    lm,
                )

    rows, scores = np.empty((len(arcs), 3), np.int64), np.empty((len(arcs), 3))
    for i in range(len(arcs)):
        rows[i, 0], rows[i, 1], rows[i, 2] = arcs[i]
        scores[i, 0], scores[i, 1], scores[i, 2] = weights[i]
    return rows, scores, np.array(ends)
