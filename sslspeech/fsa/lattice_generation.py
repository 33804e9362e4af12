"""From frame scores to word lattices."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from sslspeech.fsa.engines.interface import Beams, Engine
from sslspeech.fsa.graphs.arcs import FINAL, NO_WORD, SILENCE_WORD, Fsa, HmmGraph
from sslspeech.fsa.lattice import word_pairs
from sslspeech.fsa.lattice.state_lattice import StateLattice
from sslspeech.fsa.lattice.word_lattice import Lattice, score_together
from sslspeech.fsa.trellis.beam_search import Links
from sslspeech.runtime.threads import map_threads


class _Merged(NamedTuple):
    """An unpruned lattice timed in frames, the trail of its links, and each arc's last step."""

    lattice: Lattice
    trail: np.ndarray
    lasts: np.ndarray
    links: Links
    scores: np.ndarray


@dataclass(frozen=True, eq=False)
class LatticeGenerator:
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
        pruned = (x.lattice.pruned(self.beams.lattice) for x in self._search(scores, lengths))
        lattices = [replace(lattice, times=lattice.times / frame_rate) for lattice in pruned]
        for log_semiring in (False, True):
            score_together(lattices, log_semiring, scores.device)
        return lattices

    def state_lattices(self, scores: Tensor, lengths: Tensor) -> list[StateLattice]:
        """The same lattices, with the HMM state of every frame of every arc."""
        return map_threads(self._state_lattice, self._search(scores, lengths))

    def _search(self, scores: Tensor, lengths: Tensor) -> list[_Merged]:
        found = self.engine.search(self._fsa, scores.div_(self.lm_weight), lengths, self.beams)
        values = scores.cpu().numpy()
        merged = map_threads(lambda b: self._merged(found[b], values[b]), range(len(found)))
        score_together([x.lattice for x in merged], False, scores.device)
        return merged

    def _state_lattice(self, merged: _Merged) -> StateLattice:
        lattice, trail, lasts, links, scores = merged
        owners, steps = word_pairs.links_of(trail, lasts[lattice.arcs_within(self.beams.lattice)])
        lattice, frames = lattice.pruned(self.beams.lattice), links.frames[steps]
        columns = self.graph.fsa.labels[links.arcs[steps]]
        emitted = np.bincount(owners, scores[frames, columns], len(lattice.lm))
        costs = lattice.acoustic / self.lm_weight - emitted
        fixed = costs + lattice.lm + self.word_bonus * (lattice.labels > SILENCE_WORD)
        fsa = Fsa(len(lattice.times), lattice.sources, lattice.targets, lattice.labels, fixed)
        return StateLattice.of(fsa, owners, frames, 2 * self.graph.pdfs[columns >> 1] + columns % 2)

    def _merged(self, links: Links, scores: np.ndarray) -> _Merged:
        graph, arcs, frames = self.graph, links.arcs, links.frames
        last, cut_short = frames.max(), bool((arcs < 0).any())
        spoken, real = frames < last, arcs >= 0
        inside = frames.clip(max=len(scores) - 1)
        emitted = np.where(spoken, scores[inside, graph.fsa.labels[arcs]], 0)
        words = np.where(spoken, graph.words[arcs], FINAL)
        if cut_short:  # The unfinished word counts as a pause.
            words[(frames == last - 1) & (words == NO_WORD)] = SILENCE_WORD
        lm = real * graph.lm[arcs]
        total = emitted + real * self._fsa.scores[arcs]
        acoustic = emitted * np.float64(self.lm_weight) + real * graph.fsa.scores[arcs] - lm
        parts = np.stack([total, acoustic, lm], axis=1)
        kinds = words.astype(np.int64) << 32 | graph.histories[arcs]
        rows, weights, ends, trail = word_pairs.merge_into_words(
            links.sources, links.targets, frames, kinds, parts, float(self.beams.lattice)
        )
        order = rows[:, 0].argsort(kind="stable")
        sources, targets, labels = rows[order, :3].T.astype(np.int32, order="C")
        targets[labels == FINAL] = len(ends)
        lattice = Lattice(
            *(self.symbols, sources, targets, labels, weights[order, 1], weights[order, 2]),
            *(np.append(ends, last), self.lm_weight, self.word_bonus, cut_short, self.engine),
        )
        return _Merged(lattice, trail, rows[order, 3], links, scores)
