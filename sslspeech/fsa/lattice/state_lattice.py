"""Lattices that keep each frame's HMM state, so that a changed model can score them again."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from sslspeech.fsa.graphs.arcs import FINAL, Fsa
from sslspeech.fsa.lattice.arc_posteriors import arc_posteriors
from sslspeech.runtime.devices import send
from sslspeech.runtime.packing import record
from sslspeech.runtime.ragged import group_sum


@record("StateLattice")
@dataclass(frozen=True, eq=False)
class StateLattice:
    """Each arc of `fsa` passes through cells; a cell is one label at one frame.

    Attributes:
        fsa: Its scores are those that no HMM changes: the LM, the bonus, the cost of pauses.
        frames: [cells], like `labels`, which are twice the tied state, plus 1 on entering it.
        owners: [steps], an arc, and `cells` [steps] one of its cells.
    """

    fsa: Fsa
    frames: np.ndarray
    labels: np.ndarray
    owners: np.ndarray
    cells: np.ndarray

    @classmethod
    def of(
        cls, fsa: Fsa, owners: np.ndarray, frames: np.ndarray, labels: np.ndarray
    ) -> "StateLattice":
        """From the arc, frame and label of each step."""
        keys, cells = np.unique(frames.astype(np.int64) << 32 | labels, return_inverse=True)
        return cls(fsa, *(x.astype(np.int32) for x in (keys >> 32, keys, owners, cells)))

    @classmethod
    def of_path(cls, labels: np.ndarray, score: float) -> "StateLattice":
        """One path, through a label per frame."""
        fsa = Fsa(2, *(*np.array([[0], [1], [FINAL]], np.int32), np.array([score])))
        return cls.of(fsa, np.zeros_like(labels), np.arange(len(labels)), labels)

    def including(self, labels: np.ndarray, score: float) -> "StateLattice":
        """With a path through a label per frame, unless the lattice has all of its cells."""
        if (labels[self.frames] == self.labels).sum() == len(labels):
            return self
        fsa = self.fsa
        columns = (fsa.sources, fsa.targets, fsa.labels, fsa.scores)
        added = zip(columns, (0, fsa.states - 1, FINAL, score), strict=True)
        return self.of(
            Fsa(fsa.states, *(np.insert(column, 0, value) for column, value in added)),
            np.concatenate([np.zeros_like(labels), self.owners + 1]),
            np.concatenate([np.arange(len(labels)), self.frames[self.cells]]),
            np.concatenate([labels, self.labels[self.cells]]),
        )


def cell_posteriors(lattices: Sequence[StateLattice], scores: Tensor) -> tuple[Tensor, Tensor]:
    """Each lattice's log-sum over paths, and each cell's posterior, on the device of `scores`.

    Those are the cells' scores in float64, one lattice after another.
    """
    arcs = np.cumsum([0, *(len(x.fsa.scores) for x in lattices)])
    firsts = np.cumsum([0, *(len(x.labels) for x in lattices)])
    owners, cells, fixed = (
        send(np.concatenate(parts), scores.device)
        for parts in (
            [x.owners.astype(np.int64) + arcs[b] for b, x in enumerate(lattices)],
            [x.cells.astype(np.int64) + firsts[b] for b, x in enumerate(lattices)],
            [x.fsa.scores for x in lattices],
        )
    )
    along_arcs = fixed + group_sum(scores[cells], owners, len(fixed))
    totals, posteriors = arc_posteriors([x.fsa for x in lattices], along_arcs)
    return totals, group_sum(posteriors[owners], cells, len(scores))
