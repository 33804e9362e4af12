"""A corpus's own training, development and test subsets, as its names tell them."""

import logging
import re
from collections.abc import Iterable, Sequence

from sslspeech.data.corpus import Utterance

log = logging.getLogger(__name__)

SUBSETS = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("dev", "devel", "development", "val", "valid", "validation"), "development"),
    **dict.fromkeys(("test", "testing", "eval", "evaluation"), "test"),
}
# Audio that is in several subsets belongs to the first.
PRECEDENCE = ("test", "development", "train", None)
# For each purpose, the subsets that may serve it, the most fitting first.
FOR_SCORING = (("test",), ("development",), ("train", None))
FOR_TUNING = (("development",), ("train", None), ("test",))
FOR_TRAINING = (("train", None), ("development",), ("test",))


def subset_named(name: str) -> str | None:
    """Return the one subset among the words of a name such as `dev-clean`, or else None."""
    subsets = {SUBSETS[word] for word in re.findall(r"[^\W\d_]+", name.lower()) if word in SUBSETS}
    return subsets.pop() if len(subsets) == 1 else None


def subsets_by_name(names: Iterable[str]) -> dict[str, str]:
    """Return the subset of each file or folder that names one, if they name training and more."""
    subsets = {name: subset for name in names if (subset := subset_named(name))}
    return subsets if {"train"} < set(subsets.values()) else {}


def is_for_training(utterance: Utterance) -> bool:
    """Return whether an utterance is in none of its corpus's held-out subsets."""
    return utterance.subset in (None, "train")


def part_for(
    purpose: Sequence[Sequence[str | None]], utterances: Sequence[Utterance]
) -> list[Utterance]:
    """Return the utterances of the subset that best serves a purpose, such as `FOR_SCORING`."""
    for subsets in purpose:
        if part := [utterance for utterance in utterances if utterance.subset in subsets]:
            if len(part) < len(utterances):
                log.info("only the %s subset is used, as no other was named", subsets[0])
            return part
    return []
