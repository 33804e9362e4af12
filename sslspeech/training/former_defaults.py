"""The settings with which a run that an earlier release began goes on as it would have."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

# Keys that an earlier release lacked, and the values that do what it did.
ADDED: dict[str, dict[str, object]] = {
    "data": {"tokenizer": 1, "division": "shuffled"},
    "decoding": {"vocabulary": "closed", "lm_min_sentences": 1},
    "model": {"perturb": False, "network": False, "speaker_seconds": 0},
    "selection": {"guide": False},
}
# Keys whose defaults for self-training have changed since.
CHANGED = {
    "selection": ("method", "rounds", "alpha"),
    "study": ("methods", "systems"),
    "decoding": ("lm_order",),
}


def as_begun(settings: Mapping[str, Any], began: Mapping[str, Any]) -> dict[str, Any]:
    """Today's `settings`, for a run that `began` with those."""
    merged = deepcopy(dict(settings))
    for group, former in ADDED.items():
        for key in former.keys() & merged.get(group, {}).keys() - began.get(group, {}).keys():
            merged[group][key] = former[key]
    is_of_second_release = "tokenizer" in began["data"] and "spelling" not in began["data"]
    if is_of_second_release and merged["data"].get("tokenizer") is None:
        merged["data"]["tokenizer"] = 2
    is_of_third_release = "spelling" in began["data"] and "dev_path" not in began["data"]
    if is_of_third_release and merged["data"].get("tokenizer") is None:
        merged["data"]["tokenizer"] = 3
    if "selection" in merged and "guide" not in began.get("selection", {"guide": True}):
        for group, keys in CHANGED.items():
            merged[group] |= {key: began[group][key] for key in keys}
    if merged.get("study", {}).get("added") == "auto" and began["study"].get("added") == 6:
        merged["study"]["added"] = 6
    return merged
