"""From frame scores to word lattices."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np
from torch import Tensor

from sslspeech.fsa.engines.interface import Beams, Engine
from sslspeech.fsa.graphs.arcs import FINAL, NO_WORD, SILENCE_WORD, Fsa, HmmGraph
from sslspeech.fsa.lattice import word_pairs
from sslspeech.fsa.lattice.state_lattice import StateLattice
from sslspeech.fsa.lattice.word_lattice import Lattice
from sslspeech.fsa.trellis.beam_search import Links
from sslspeech.runtime.threads import map_threads

T = TypeVar("T")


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
        return self._each(partial(self._lattice, frame_rate), scores, lengths)

    def state_lattices(self, scores: Tensor, lengths: Tensor) -> list[StateLattice]:
        """The same lattices, with the HMM state of every frame of every arc."""
        return self._each(self._state_lattice, scores, lengths)

    def _each(
        self, build: Callable[[Links, np.ndarray], T], scores: Tensor, lengths: Tensor
    ) -> list[T]:
        found = self.engine.search(self._fsa, scores.div_(self.lm_weight), lengths, self.beams)
        values = scores.cpu().numpy()
        return map_threads(lambda b: build(found[b], values[b]), range(len(found)))

    def _lattice(self, frame_rate: float, links: Links, scores: np.ndarray) -> Lattice:
        lattice = self._merged(links, scores)[0].pruned(self.beams.lattice)
        return replace(lattice, times=lattice.times / frame_rate, engine=self.engine)

    def _state_lattice(self, links: Links, scores: np.ndarray) -> StateLattice:
        lattice, trail, lasts = self._merged(links, scores)
        owners, steps = word_pairs.links_of(trail, lasts[lattice.arcs_within(self.beams.lattice)])
        lattice, frames = lattice.pruned(self.beams.lattice), links.frames[steps]
        columns = self.graph.fsa.labels[links.arcs[steps]]
        emitted = np.bincount(owners, scores[frames, columns], len(lattice.lm))
        costs = lattice.acoustic / self.lm_weight - emitted
        fixed = costs + lattice.lm + self.word_bonus * (lattice.labels > SILENCE_WORD)
        fsa = Fsa(len(lattice.times), lattice.sources, lattice.targets, lattice.labels, fixed)
        return StateLattice.of(fsa, owners, frames, 2 * self.graph.pdfs[columns >> 1] + columns % 2)

    def _merged(self, links: Links, scores: np.ndarray) -> tuple[Lattice, np.ndarray, np.ndarray]:
        """An unpruned lattice timed in frames, the trail of its links, and each arc's last step."""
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
            *(np.append(ends, last), self.lm_weight, self.word_bonus, cut_short),
        )
        return lattice, trail, rows[order, 3]
