"""A corpus's own training, development and test subsets, as its names tell them."""

import re
from collections.abc import Iterable

SUBSETS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("dev", "devel", "development", "val", "valid", "validation"), "development"),
    **dict.fromkeys(("test", "testing", "eval", "evaluation"), "test"),
}
# Audio that is in several subsets belongs to the first.
PRECEDENCE = ("test", "development", "train", None)


def subset_named(name: str) -> str | None:
    """Return the one subset among the words of a name such as `dev-clean`, or else None."""
    subsets = {SUBSETS[word] for word in re.findall(r"[^\W\d_]+", name.lower()) if word in SUBSETS}
    return subsets.pop() if len(subsets) == 1 else None


def subsets_by_name(names: Iterable[str]) -> dict[str, str]:
    """Return the subset of each file or folder that names one, if they name training and more."""
    subsets = {name: subset for name in names if (subset := subset_named(name))}
    return subsets if {"train"} < set(subsets.values()) else {}
