"""Weighted acceptors as plain arc arrays, in k2's conventions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sslspeech.runtime.packing import record

FINAL = -1  # The label of the arcs into the final state.
NO_WORD, SILENCE_WORD = 0, 1  # Every table of words starts with these two.


@record("Fsa")
@dataclass(frozen=True, eq=False)
class Fsa:
    """Arcs sorted by source. State 0 is the start; the last is final, and has no arcs out.

    In a graph that is searched against frames, every other arc consumes one frame, and its
    label is a column of that frame's scores.

    Attributes:
        sources: [A] int32, like `targets` and `labels`.
        scores: [A] float64 log-weights.
    """

    states: int
    sources: np.ndarray
    targets: np.ndarray
    labels: np.ndarray
    scores: np.ndarray

    @cached_property
    def offsets(self) -> np.ndarray:
        """[states + 1]: state s has the arcs from `offsets[s]` up to `offsets[s + 1]`."""
        return arc_offsets(self.sources, self.states)

    @cached_property
    def incoming(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Offsets by target state, then the arcs in that order, and their sources."""
        order = self.targets.argsort(kind="stable").astype(np.int32)
        return arc_offsets(self.targets[order], self.states), order, self.sources[order]

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Offsets, targets, labels and scores, as the compiled kernels take them."""
        return self.offsets, self.targets, self.labels, self.scores


@dataclass(frozen=True, eq=False)
class HmmGraph:
    """A graph of HMM states, with what each arc [A] means.

    Attributes:
        fsa: Label 2j stays in the tied state `pdfs[j]`, and 2j + 1 enters it. Its scores are `lm`
            plus the costs of pauses and pronunciations, which count as acoustic.
        pdfs: The tied states that the graph uses, rising.
        lm: Language model log-probabilities.
        words: The word whose last frame the arc consumes, or `NO_WORD`.
        histories: For such arcs, the language model's state after the word.
        symbols: The arc's phone and its place in the word; see `context.symbol`.
        positions: Which of the phone's states the arc is in.
    """

    fsa: Fsa
    pdfs: np.ndarray
    lm: np.ndarray
    words: np.ndarray
    histories: np.ndarray
    symbols: np.ndarray
    positions: np.ndarray


def arc_offsets(sources: np.ndarray, states: int) -> np.ndarray:
    """Where each state's arcs begin among arcs sorted by source, and where the last end."""
    return np.searchsorted(sources, np.arange(states + 1))


def arcs_leaving(offsets: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All arcs that leave each of `states`: for each, its state's index, and its own."""
    counts = offsets[states + 1] - offsets[states]
    owners = np.repeat(np.arange(len(states)), counts)
    return owners, np.arange(len(owners)) + (offsets[states] - counts.cumsum() + counts)[owners]
