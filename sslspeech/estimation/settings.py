"""The `objective` and `update` config groups, checked and converted."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

from sslspeech.errors import InputError
from sslspeech.estimation.objectives import Objective
from sslspeech.runtime.settings import is_auto, number

Values = Sequence[float] | Literal["auto"]
NUMERIC_SETTINGS = ("alpha", "tau", "h")


def objective_of(objective: Mapping[str, Any]) -> tuple[Objective, dict[str, Values]]:
    """The `objective` group, and those of its settings that are left open."""
    settings = dict(objective)
    base = Objective(settings.pop("name"))
    open_values: dict[str, Values] = {}
    for name, value in settings.items():
        if name not in vars(base):
            raise InputError(f"objective has no setting {name!r}")
        if name in NUMERIC_SETTINGS and is_auto(value):
            open_values |= {name: "auto"} if base.takes(name) else {}
        elif name in NUMERIC_SETTINGS:
            several = hasattr(value, "__iter__") and not isinstance(value, str)
            listed = [number(name, item) for item in (value if several else [value])]
            if not listed:
                raise InputError(f"{name} needs at least one value")
            for item in listed:
                base = base.with_settings(**{name: item})
            open_values |= {name: listed} if len(listed) > 1 else {}
        else:
            base = base.with_settings(**{name: bool(value)})
    return base, open_values


def learning_rate_of(update: Mapping[str, Any]) -> float | None:
    """That of the `update` group; None unless it is by gradient."""
    rate = update.get("learning_rate")
    if rate is not None and not number("update.learning_rate", rate) > 0:
        raise InputError(f"update.learning_rate must be positive, not {rate}")
    return rate
