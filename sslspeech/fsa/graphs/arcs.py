"""Weighted acceptors as plain arc arrays, in k2's conventions."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sslspeech.errors import InputError
from sslspeech.fsa import k2_conversion
from sslspeech.runtime.packing import record

FINAL = -1  # The label of the arcs into the final state.
# Every table of words starts with these two.
NO_WORD = 0  # The label of an arc that ends no word.
SILENCE_WORD = 1  # The label of a pause.


@record("Fsa")
@dataclass(frozen=True, eq=False)
class Fsa:
    """A weighted acceptor, as arrays of arcs that are sorted by source.

    State 0 is the start. The last state is final, and has no arcs out.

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
        """Where each state's arcs begin, [states + 1]. Those of state s end at `offsets[s + 1]`."""
        return arc_offsets(self.sources, self.states)

    @cached_property
    def incoming(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The arcs by target: each state's offset, the arcs in that order, and their sources."""
        order = self.targets.argsort(kind="stable").astype(np.int32)
        return arc_offsets(self.targets[order], self.states), order, self.sources[order]

    @property
    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The offsets, targets, labels and scores, as the compiled kernels take them."""
        return self.offsets, self.targets, self.labels, self.scores


@dataclass(frozen=True, eq=False)
class HmmGraph:
    """A weighted graph in which every arc takes one frame, and scores it by one HMM state.

    `HMM.graph`, `Recognizer.graph` and a `Batch` give such graphs. The attributes are internal,
    and those after `pdfs` say what each arc [A] means.

    Attributes:
        fsa: Label 2j stays in the tied state `pdfs[j]`, and 2j + 1 enters it. Its scores are `lm`
            plus the costs of pauses and pronunciations, which count as acoustic.
        pdfs: The tied states that the graph uses, rising.
        lm: Language model log-probabilities.
        words: The word whose last frame the arc consumes, or `NO_WORD`.
        histories: For such arcs, the language model's state after the word.
        symbols: The arc's phone and its place in the word; see `context.symbol`.
        positions: Which of the phone's states the arc is in.

    Examples:
        A graph that is in state 0 for at least one frame, and then in state 1:

        >>> arcs = [(0, 1, 0, 0.0), (1, 1, 0, 0.0), (1, 2, 1, 0.0), (2, 2, 1, 0.0)]
        >>> graph = sslspeech.HmmGraph.from_arcs(arcs, finals=[2])
        >>> emissions = torch.tensor([[[0.9, 0.1], [0.8, 0.2], [0.6, 0.4]]]).log()
        >>> sslspeech.viterbi(emissions, torch.tensor([3]), graph)[1].tolist()
        [[0, 0, 1]]
    """

    fsa: Fsa
    pdfs: np.ndarray
    lm: np.ndarray
    words: np.ndarray
    histories: np.ndarray
    symbols: np.ndarray
    positions: np.ndarray

    @classmethod
    def from_arcs(
        cls,
        arcs: Iterable[tuple[int, int, int, float]],
        finals: Mapping[int, float] | Iterable[int],
    ) -> "HmmGraph":
        """Return the graph of these arcs. Its paths begin at node 0.

        Args:
            arcs: Each is its source node, its target node, the column of the emissions that it
                takes, and its log weight. A loop stays in that state, and any other arc enters it.
            finals: The nodes at which a path may end, perhaps each with a log weight.

        Returns:
            A graph for `forward_backward`, `viterbi` or `mmi_loss`.

        Raises:
            InputError: If a node or a column is negative, or there is no arc or no final node.
        """
        table = np.array([tuple(arc) for arc in arcs], np.float64)
        ends = finals if isinstance(finals, Mapping) else dict.fromkeys(finals, 0.0)
        if table.shape[1:] != (4,) or not ends or min(table[:, :3].min(), *ends) < 0:
            raise InputError(
                "a graph needs arcs of (source, target, column, log weight) and a final node, "
                "with nodes and columns from 0"
            )
        sources, targets, columns = table[:, :3].astype(np.int32).T
        pdfs, used = np.unique(columns, return_inverse=True)
        final = 1 + max(int(sources.max()), int(targets.max()), *ends)
        enters_state = np.where(sources == targets, 0, 1)
        labels = np.append(2 * used + enters_state, [FINAL] * len(ends))
        sources = np.append(sources, list(ends))
        targets = np.append(targets, [final] * len(ends))
        scores = np.append(table[:, 3], list(ends.values()))
        order = sources.argsort(kind="stable")
        sources, targets, labels = (x[order].astype(np.int32) for x in (sources, targets, labels))
        fsa = Fsa(final + 1, sources, targets, labels, scores[order])
        nothing = np.zeros(len(order), np.int32)
        return cls(fsa, pdfs, fsa.scores, nothing, nothing, nothing, nothing)

    @classmethod
    def from_k2(cls, fsa: Any) -> "HmmGraph":
        """Return the graph of one `k2.Fsa`, whose labels are columns of the emissions.

        As in `k2.intersect_dense`, the label 0 takes a frame like any other.

        Args:
            fsa: A single acceptor, on any device.

        Returns:
            A graph with the same paths and scores. A loop stays in its state, as in `from_arcs`.

        Raises:
            InputError: If it is a vector of several, or is empty.
        """
        given = k2_conversion.fsa_of(fsa)
        is_final = given.labels == FINAL
        finals: dict[int, float] = {}
        for node, score in zip(
            given.sources[is_final].tolist(), given.scores[is_final], strict=True
        ):
            finals[node] = np.logaddexp(finals.get(node, -np.inf), score)
        columns = (given.sources, given.targets, given.labels, given.scores)
        return cls.from_arcs(zip(*(column[~is_final] for column in columns), strict=True), finals)

    def to_k2(self, transitions: Any = None) -> Any:
        """Return the graph as a `k2.Fsa` on the CPU, whose labels are columns of the emissions.

        Args:
            transitions: A tensor [states, 2] as for `forward_backward`, to add to the arcs' scores.

        Returns:
            An acceptor for `k2.intersect_dense`, with the label -1 on its final arcs.

        Raises:
            InputError: If k2 is not installed.
        """
        fsa = self.fsa
        is_final = fsa.labels == FINAL
        scores = fsa.scores
        if transitions is not None:
            moves = transitions.detach().cpu().numpy()[self.arc_states, fsa.labels & 1]
            scores = scores + np.where(is_final, 0.0, moves)
        labels = np.where(is_final, FINAL, self.arc_states)
        return k2_conversion.to_k2(fsa.sources, fsa.targets, labels, scores)

    @cached_property
    def over_states(self) -> Fsa:
        """Its acceptor with the tied states as labels, for scores without transitions."""
        labels = np.where(self.fsa.labels == FINAL, FINAL, self.arc_states).astype(np.int32)
        return replace(self.fsa, labels=labels)

    @property
    def arc_states(self) -> np.ndarray:
        """The tied state of each arc, [A]. That of a final arc has no meaning."""
        if not len(self.pdfs):
            return np.zeros_like(self.fsa.labels)
        return np.asarray(self.pdfs[self.fsa.labels.clip(min=0) // 2])


def arc_offsets(sources: np.ndarray, states: int) -> np.ndarray:
    """Return where each state's arcs begin among arcs sorted by source, and where the last end."""
    return np.searchsorted(sources, np.arange(states + 1))


def arcs_leaving(offsets: np.ndarray, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the arcs that leave `states`: each one's index into `states`, and its own index."""
    counts = offsets[states + 1] - offsets[states]
    owners = np.repeat(np.arange(len(states)), counts)
    return owners, np.arange(len(owners)) + (offsets[states] - counts.cumsum() + counts)[owners]
