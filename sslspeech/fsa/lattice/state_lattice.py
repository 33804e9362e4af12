"""Lattices that keep each frame's HMM state, so that a changed model can score them again."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sslspeech.fsa.graphs.arcs import FINAL, Fsa
from sslspeech.fsa.lattice.arc_posteriors import arc_posteriors
from sslspeech.fsa.lattice.kernels import arc_covariances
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
    steps = _Steps.of(lattices, scores.device)
    totals, posteriors = arc_posteriors([x.fsa for x in lattices], steps.arc_scores(scores))
    return totals, steps.by_cell(posteriors, len(scores))


def cell_covariances(
    lattices: Sequence[StateLattice], scores: Tensor, values: np.ndarray
) -> tuple[Tensor, Tensor]:
    """Return each lattice's expected sum of its cells' `values`, and that sum's gradient.

    The gradient is in the `scores`, which are those of `cell_posteriors`. Its last passes over the
    arcs run on the CPU.
    """
    steps, fsas = _Steps.of(lattices, scores.device), [x.fsa for x in lattices]
    _, posteriors = arc_posteriors(fsas, steps.arc_scores(scores))
    arc_values = steps.by_arc(send(values, scores.device).double())
    ends = np.cumsum([len(fsa.scores) for fsa in fsas])
    parts = (np.split(x.cpu().numpy(), ends[:-1]) for x in (posteriors, arc_values))
    found = [
        arc_covariances(fsa.states, fsa.sources, fsa.targets, *own)
        for fsa, *own in zip(fsas, *parts, strict=True)
    ]
    means = send(np.array([mean for mean, _ in found]), scores.device)
    covariances = send(np.concatenate([of_arcs for _, of_arcs in found]), scores.device)
    return means, steps.by_cell(covariances, len(scores))


class _Steps(NamedTuple):
    """The steps of several lattices, whose arcs and cells are numbered one after another."""

    owners: Tensor
    cells: Tensor
    fixed_scores: Tensor

    @classmethod
    def of(cls, lattices: Sequence[StateLattice], device: torch.device) -> "_Steps":
        first_arcs = np.cumsum([0, *(len(x.fsa.scores) for x in lattices)])
        first_cells = np.cumsum([0, *(len(x.labels) for x in lattices)])
        owners = [x.owners.astype(np.int64) + first_arcs[i] for i, x in enumerate(lattices)]
        cells = [x.cells.astype(np.int64) + first_cells[i] for i, x in enumerate(lattices)]
        fixed_scores = [x.fsa.scores for x in lattices]
        return cls(*(send(np.concatenate(x), device) for x in (owners, cells, fixed_scores)))

    def by_arc(self, of_cells: Tensor) -> Tensor:
        return group_sum(of_cells[self.cells], self.owners, len(self.fixed_scores))

    def by_cell(self, of_arcs: Tensor, cells: int) -> Tensor:
        return group_sum(of_arcs[self.owners], self.cells, cells)

    def arc_scores(self, cell_scores: Tensor) -> Tensor:
        return self.fixed_scores + self.by_arc(cell_scores)
