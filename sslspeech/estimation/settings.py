"""The `objective` and `update` config groups."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from sslspeech.errors import InputError
from sslspeech.estimation.objectives import Objective
from sslspeech.runtime.settings import is_auto, number
from sslspeech.runtime.typed_config import Count, Positive, checked
from sslspeech.runtime.user_classes import TARGET, find_class

Values = Sequence[float] | Literal["auto"]
NUMERIC_SETTINGS = ("alpha", "tau", "h")


@dataclass(frozen=True, kw_only=True)
class UpdateConfig:
    """The keys of `configs/update/`. Without a learning rate, updates are by EM or EBW."""

    batch_size: Count
    tolerance: float
    learning_rate: Positive | None = None


class ObjectiveChoice(NamedTuple):
    """An objective, and those of its settings that held-out data is to choose.

    Attributes:
        open_values: For `alpha`, `tau` or `h`: the values to choose from, or `auto`.
    """

    objective: Objective
    open_values: dict[str, Values]

    @classmethod
    def parse(cls, key: str, group: object) -> "ObjectiveChoice":
        """Read the config group `key`, whose `_target_` may name a subclass of `Objective`."""
        if not isinstance(group, Mapping):
            raise InputError(f"{key} must be a group of keys, not {group!r}")
        fixed: dict[str, Any] = {k: x for k, x in group.items() if k not in NUMERIC_SETTINGS}
        kind = Objective
        if TARGET in fixed:
            kind = find_class(f"{key}.{TARGET}", fixed.pop(TARGET), Objective)
        objective = checked(kind, fixed, key)
        if objective.has_margins and not objective.weights.denominator:
            raise InputError(
                f"the margins of {objective.title} would do nothing, since {objective.name} has no "
                f"denominator; set {key}.name to one that has, such as mmi"
            )
        open_values: dict[str, Values] = {}
        for name in (name for name in group if name in NUMERIC_SETTINGS):
            if is_auto(group[name]):
                open_values |= {name: "auto"} if objective.takes(name) else {}
                continue
            listed = _numbers(name, group[name])
            for value in listed:  # Each is checked, and the last stays.
                objective = objective.with_settings(**{name: value})
            if len(listed) > 1:
                open_values[name] = listed
        return cls(objective, open_values)


def _numbers(name: str, value: object) -> list[float]:
    items = value if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not (listed := [number(name, item) for item in items]):
        raise InputError(f"{name} needs at least one value")
    return listed
