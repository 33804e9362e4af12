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
    """A lattice whose arcs pass through cells. A cell is one HMM label at one frame.

    Attributes:
        fsa: Its scores are those that no HMM changes: the LM, the bonus, the cost of pauses.
        frames: [cells], the frame of each cell.
        labels: [cells], twice each cell's tied state, plus 1 on entering it.
        owners: [steps], the arc of each step. A step is one arc's passage through one cell.
        cells: [steps], the cell of each step.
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
        """Return the lattice of `fsa`, given the arc, frame and label of each step."""
        keys, cells = np.unique(frames.astype(np.int64) << 32 | labels, return_inverse=True)
        return cls(
            fsa,
            frames=(keys >> 32).astype(np.int32),
            labels=keys.astype(np.int32),  # The cast keeps the low 32 bits.
            owners=owners.astype(np.int32),
            cells=cells.astype(np.int32),
        )

    @classmethod
    def of_path(cls, labels: np.ndarray, score: float) -> "StateLattice":
        """Return the lattice of a single path, given its label at each frame."""
        sources, targets, arc_labels = np.array([[0], [1], [FINAL]], np.int32)
        fsa = Fsa(2, sources, targets, arc_labels, np.array([score]))
        return cls.of(fsa, np.zeros_like(labels), np.arange(len(labels)), labels)

    def including(self, labels: np.ndarray, score: float) -> "StateLattice":
        """Return the lattice with the path of these labels added, unless it has all their cells."""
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
    """Return each lattice's log-sum over paths, and each cell's posterior.

    `scores` are the cells' scores in float64, one lattice after another. The results are on their
    device.
    """

    def joined(parts: list[np.ndarray]) -> Tensor:
        return send(np.concatenate(parts), scores.device)

    first_arcs = np.cumsum([0, *(len(x.fsa.scores) for x in lattices)])
    first_cells = np.cumsum([0, *(len(x.labels) for x in lattices)])
    owners = joined([x.owners.astype(np.int64) + first_arcs[i] for i, x in enumerate(lattices)])
    cells = joined([x.cells.astype(np.int64) + first_cells[i] for i, x in enumerate(lattices)])
    fixed = joined([x.fsa.scores for x in lattices])
    along_arcs = fixed + group_sum(scores[cells], owners, len(fixed))
    totals, posteriors = arc_posteriors([x.fsa for x in lattices], along_arcs)
    return totals, group_sum(posteriors[owners], cells, len(scores))
