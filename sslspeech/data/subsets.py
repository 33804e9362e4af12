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
    """The subset that a name such as `dev-clean` or `cuts_test.jsonl` has among its words."""
    found = {SUBSETS[word] for word in re.findall(r"[^\W\d_]+", name.lower()) if word in SUBSETS}
    return found.pop() if len(found) == 1 else None


def subsets_by_name(names: Iterable[str]) -> dict[str, str]:
    """The subset of each file or folder that names one, if they name training and another."""
    found = {name: subset for name in names if (subset := subset_named(name))}
    return found if {"train"} < set(found.values()) else {}
