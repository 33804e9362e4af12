"""Feature rows, as training and scoring take them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

UNLABELED = -1


class Batch(NamedTuple):
    """Features [N, D], with class indices [N] or, for unlabeled rows, None."""

    features: Tensor
    labels: Tensor | None

    def to(self, device: torch.device) -> "Batch":
        """Return the same rows on `device`."""
        labels = None if self.labels is None else self.labels.to(device)
        return Batch(self.features.to(device), labels)


@dataclass(frozen=True)
class LabeledRows:
    """Features [N, D] and their class indices [N]."""

    features: Tensor
    labels: Tensor

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: Tensor | slice) -> "LabeledRows":
        return LabeledRows(self.features[rows], self.labels[rows])


@dataclass(frozen=True)
class TrainingSet:
    """All that training may see. No field holds a label of an unlabeled or a test row.

    Attributes:
        classes: The number of classes.
        labeled: The labeled rows.
        unlabeled: [N, D], possibly empty.
        development: Held-out rows for choosing settings.
        targets: [N, D], the rows to be classified. Only transductive objectives read them.
    """

    classes: int
    labeled: LabeledRows
    unlabeled: Tensor
    development: LabeledRows | None = None
    targets: Tensor | None = None

    @classmethod
    def from_partial_labels(cls, features: Tensor, labels: Tensor, classes: int) -> "TrainingSet":
        """Divide rows by whether their label is `UNLABELED`."""
        known = labels != UNLABELED
        return cls(classes, LabeledRows(features[known], labels[known]), features[~known])

    def sources(self, transductive: bool = False) -> list[Batch]:
        """Return the non-empty sets of rows that an objective sums over."""
        sources = [Batch(self.labeled.features, self.labeled.labels), Batch(self.unlabeled, None)]
        if transductive and self.targets is not None:
            sources.append(Batch(self.targets, None))
        return [source for source in sources if len(source.features)]

    def batches(self, size: int, transductive: bool = False) -> Iterator[Batch]:
        """Yield every row once, in batches that are either all labeled or all unlabeled."""
        for features, labels in self.sources(transductive):
            for start in range(0, len(features), size):
                rows = slice(start, start + size)
                yield Batch(features[rows], None if labels is None else labels[rows])
