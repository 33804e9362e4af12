"""Dividing a dataset into labeled, unlabeled, development and test rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sslspeech.data.corpus import Utterance
from sslspeech.data.tables.rows import UNLABELED, LabeledRows, TrainingSet
from sslspeech.errors import InputError, name_some

PARTS = 5
# With fewer speakers than this, utterances are held out instead of speakers.
ENOUGH_SPEAKERS = 2 * PARTS


@dataclass(frozen=True)
class Dataset:
    """Features [N, D] with class indices [N], some of which may be `UNLABELED`.

    Attributes:
        utterances: For speech, the one that each row came from.
    """

    features: Tensor
    labels: Tensor
    classes: Sequence[str]
    utterances: Sequence[Utterance] | None = None

    def only(self, classes: Sequence[str]) -> "Dataset":
        """Return a dataset of the rows of some classes, and of the unlabeled rows."""
        if unknown := [name for name in classes if name not in self.classes]:
            raise InputError(f"no class {name_some(unknown)} among {name_some(self.classes, 70)}")
        # The extra entry, at index -1, keeps unlabeled rows unlabeled.
        index = [classes.index(name) if name in classes else -2 for name in self.classes]
        labels = torch.tensor([*index, UNLABELED])[self.labels]
        kept = torch.nonzero(labels >= UNLABELED)[:, 0]
        utterances = self.utterances and [self.utterances[row] for row in kept.tolist()]
        return Dataset(self.features[kept], labels[kept], list(classes), utterances)


@dataclass(frozen=True)
class SplitPlan:
    """Which labels to hide. Sizes are shares of the training rows up to 1, and counts above.

    Attributes:
        folds: How many random divisions to make.
        labeled: Rows that keep their label. None hides nothing, and leaves no test rows.
        unlabeled: Rows to use without their label; None for all the rest.
        labeled_gender: `f` or `m`: only that gender is labeled, and the other is tested.
    """

    folds: int = 1
    labeled: float | None = None
    unlabeled: float | None = None
    labeled_gender: str | None = None

    def __post_init__(self) -> None:
        if self.labeled_gender not in (None, "f", "m"):
            raise InputError(f"labeled_gender must be f or m, not {self.labeled_gender!r}")
        if (self.labeled is not None and self.labeled <= 0) or (self.unlabeled or 0) < 0:
            raise InputError("data.labeled must be positive, and data.unlabeled zero or more")
        if self.labeled is None and (self.unlabeled is not None or self.labeled_gender):
            raise InputError("data.unlabeled and data.labeled_gender need data.labeled as well")


@dataclass(frozen=True)
class Split:
    """What training may see, and the rows to score it on, with their indices in the dataset."""

    training: TrainingSet
    test: LabeledRows | None = None
    test_rows: Tensor | None = None


def make_splits(dataset: Dataset, plan: SplitPlan, seed: int) -> list[Split]:
    """Return one split per fold. Which rows keep their label never depends on a label's value.

    A table is scored on every row whose label was hidden. Speech is scored on speakers (or,
    with few speakers, utterances) that training never sees, and has development rows too.
    """
    everything = LabeledRows(dataset.features, dataset.labels)
    classes = len(dataset.classes)
    if plan.labeled is None:
        return [Split(TrainingSet.from_partial_labels(dataset.features, dataset.labels, classes))]

    known = (dataset.labels != UNLABELED).numpy()
    utterances = dataset.utterances
    genders = np.array([u.gender for u in utterances] if utterances else [None] * len(known))
    may_label = may_score = known
    if plan.labeled_gender:
        if set(genders) != {"f", "m"}:
            raise InputError("data.labeled_gender needs a corpus with speakers of both genders")
        has_labeled_gender = genders == plan.labeled_gender
        may_label = known & has_labeled_gender
        may_score = known & ~has_labeled_gender

    splits = []
    for fold in range(plan.folds):
        subsets = _subsets(utterances, seed, fold) if utterances else np.full(len(known), "train")
        order = np.random.default_rng([seed, fold]).permutation(np.flatnonzero(subsets == "train"))
        candidates = order[may_label[order]]
        labeled = candidates[: _count("labeled", plan.labeled, len(candidates), len(candidates))]
        rest = order[~np.isin(order, labeled)]
        test = np.flatnonzero(may_score & (subsets == "test")) if utterances else rest[known[rest]]
        if plan.labeled_gender:
            rest = rest[genders[rest] != plan.labeled_gender]
        if plan.unlabeled is not None:
            rest = rest[: _count("unlabeled", plan.unlabeled, len(order), len(rest))]
        if not len(labeled) or not len(test):
            raise InputError(
                f"data.labeled={plan.labeled:g} leaves no rows to train on or to score"
            )

        test_rows = torch.from_numpy(np.sort(test))
        development = everything[torch.from_numpy(may_score & (subsets == "development"))]
        labeled_rows = everything[torch.from_numpy(labeled)]
        # A table's test rows that are unlabeled rows already must not count twice.
        targets = dataset.features[np.setdiff1d(test, rest)]
        training = TrainingSet(
            classes, labeled_rows, dataset.features[rest], development or None, targets
        )
        splits.append(Split(training, everything[test_rows], test_rows))
    return splits


def _count(name: str, size: float, total: int, available: int) -> int:
    is_share = size <= 1
    count = round(size * total) if is_share else round(size)
    slack = 1 if is_share else 0  # Two shares may each have been rounded up.
    if count > available + slack:
        raise InputError(f"data.{name}={size:g} asks for {count} rows, and there are {available}")
    return count


def _subsets(utterances: Sequence[Utterance], seed: int, fold: int) -> np.ndarray:
    """Return each row's subset: the corpus's own, or else fifths that rotate with the fold."""
    if {u.subset for u in utterances} == {"train", "development", "test"}:
        return np.array([u.subset for u in utterances])
    by_speaker = len({u.speaker for u in utterances}) >= ENOUGH_SPEAKERS
    keys = [(u.gender or "", u.speaker if by_speaker else u.id) for u in utterances]
    units = sorted(set(keys))
    if len(units) < PARTS:
        raise InputError(f"holding out test data needs at least {PARTS} recordings")
    shuffled = np.random.default_rng([seed, fold // PARTS, 1]).permutation(len(units))
    dealt = sorted((units[i] for i in shuffled), key=lambda unit: unit[0])  # Balances the genders.
    names = ["test", "development"] + ["train"] * (PARTS - 2)
    subset = {unit: names[(position - fold) % PARTS] for position, unit in enumerate(dealt)}
    return np.array([subset[key] for key in keys])
