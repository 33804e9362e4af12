"""Which phone and state each frame of an utterance is in."""

from dataclasses import dataclass

import numpy as np

from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.fsa.graphs.context import ContextTree, windows_of
from sslspeech.runtime.packing import record


@record("Alignment")
@dataclass(frozen=True, eq=False)
class Alignment:
    """A sequence of N phones. It names no tied state, so any model of these phones can use it.

    Attributes:
        symbols: [N], each phone with its place in the word.
        durations: [N, most states], the frames in each of its states.
        words: [N], the graph's label of the word that the phone ends, or `NO_WORD`.
    """

    symbols: np.ndarray
    durations: np.ndarray
    words: np.ndarray

    @classmethod
    def of_path(cls, graph: HmmGraph, arcs: np.ndarray, max_states: int) -> "Alignment":
        """From the arc that a path takes at each frame."""
        positions = graph.positions[arcs]
        begins = (positions == 0) & (graph.fsa.labels[arcs] & 1 == 1)
        firsts = np.flatnonzero(begins)
        cells = (begins.cumsum() - 1) * max_states + positions
        durations = np.bincount(cells, minlength=len(firsts) * max_states).astype(np.int32)
        lasts = np.append(firsts[1:], len(arcs)) - 1
        symbols, words = graph.symbols[arcs[firsts]], graph.words[arcs[lasts]]
        return cls(symbols, durations.reshape(-1, max_states), words)

    @property
    def edges(self) -> np.ndarray:
        """[N + 1]: the frame at which each phone starts, and the number of frames."""
        return np.concatenate([[0], self.durations.sum(1).cumsum()])

    def labels(self, tree: ContextTree) -> np.ndarray:
        """For each frame, twice its tied state under `tree`, plus 1 if it enters that state."""
        durations = self.durations.ravel()
        labels = np.repeat(2 * tree.lookup(windows_of(self.symbols, tree.width)).ravel(), durations)
        labels[(durations.cumsum() - durations)[durations > 0]] += 1
        return labels
