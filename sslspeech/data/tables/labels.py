"""Class labels: their spelling, which ones mean unlabeled, and their indices."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from sslspeech.data.tables.numbers import is_number
from sslspeech.data.tables.rows import UNLABELED
from sslspeech.errors import name_some

log = logging.getLogger(__name__)

UNLABELED_MARKS = ("?",)
# How R, NumPy and databases write a missing value. Among words they may be real classes.
MISSING_VALUES = {"na", "nan", "n/a", "#n/a", "null", "none"}


def clean_name(cell: str) -> str:
    """Return a label or column name in NFC, without zero-width spaces and stray spaces."""
    return " ".join(unicodedata.normalize("NFC", cell).replace("\u200b", "").split())


def clean_labels(cells: Sequence[str], marks: Collection[str], source: object) -> list[str | None]:
    """Tidy a column of labels. Blanks and `marks` become None, and `2.0` becomes `2`."""
    names = {cell: clean_name(cell) for cell in set(cells)}
    used = {name for name in names.values() if name and name not in marks}
    missing = {name for name in used if name.lower() in MISSING_VALUES}
    numeric = all(map(is_number, used - missing))

    def tidy(name: str) -> str | None:
        if numeric and name not in missing:
            name = re.sub(r"^([-+]?\d+)[.,]0*$", r"\1", name)
            if re.fullmatch(r"-?\d\.\d+e\+\d+", name) and float(name).is_integer():
                name = str(int(float(name)))  # As numpy.savetxt writes integers.
        return None if not name or name in marks or (numeric and name in missing) else name

    labels = {cell: tidy(name) for cell, name in names.items()}
    classes = {label for label in labels.values() if label is not None}
    doubtful = classes & missing
    if {"-1", "0"} <= classes:
        doubtful.add("-1")
    if doubtful:
        log.warning(
            "%s: %s is read as a class. If it means unlabeled, add it to data.unlabeled_marks.",
            source,
            name_some(sorted(doubtful)),
        )
    folded = Counter(label.casefold() for label in classes)
    if twins := sorted(label for label in classes if folded[label.casefold()] > 1):
        log.warning("%s: classes differ only in case: %s", source, name_some(twins))
    return [labels[cell] for cell in cells]


def index_labels(labels: Sequence[str | None]) -> tuple[list[str], Tensor]:
    """Return the sorted class names, and each label's index among them (`UNLABELED` for None)."""
    names = {label for label in labels if label is not None}
    whole = all(re.fullmatch(r"-?\d+", name) for name in names)
    classes = sorted(names, key=lambda name: (int(name) if whole else 0, name))
    indices: dict[str | None, int] = {name: index for index, name in enumerate(classes)}
    return classes, torch.tensor([indices.get(x, UNLABELED) for x in labels], dtype=torch.long)
