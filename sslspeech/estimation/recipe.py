"""What to train, from settings as users write them: a value, a list to choose from, or `auto`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, Literal

from sslspeech.errors import InputError
from sslspeech.estimation.initialization import Structure
from sslspeech.estimation.objectives import Objective
from sslspeech.models.covariance import Covariance
from sslspeech.models.gaussians import Constraints

Values = Sequence[float] | Literal["auto"]

AUTO = "auto"
SEARCHABLE = ("covariance", "components", "shrinkage", "rank")
NUMERIC_SETTINGS = ("alpha", "tau", "h")


@dataclass(frozen=True)
class Recipe:
    """A model and an objective, with some settings possibly left to held-out data.

    Attributes:
        structure: Its fields named in `open_structure` are only a starting point.
        objective: Its fields named in `open_values` are only a starting point.
        open_structure: Any of `SEARCHABLE`.
        open_values: For `alpha`, `tau` or `h`: the values to choose from, or `auto`.
    """

    structure: Structure
    objective: Objective
    open_structure: frozenset[str] = frozenset()
    open_values: Mapping[str, Values] = field(default_factory=dict)

    @classmethod
    def from_settings(cls, model: Mapping[str, Any], objective: Mapping[str, Any]) -> "Recipe":
        """Check and convert the keys of the `model` and `objective` config groups."""
        open_structure = {name for name in SEARCHABLE if _is_auto(model.get(name))}
        if model.get("rows_per_component") is not None:
            open_structure.discard("components")
        structure = _structure({k: v for k, v in model.items() if not _is_auto(v)})
        for name, value in model.items():
            if _is_auto(value) and name not in SEARCHABLE:
                raise InputError(f"{name} cannot be auto")

        base, open_values = objective_of(objective)
        return cls(structure, base, frozenset(open_structure), open_values)


def objective_of(objective: Mapping[str, Any]) -> tuple[Objective, dict[str, Values]]:
    """The `objective` group, and those of its settings that are left open."""
    settings = dict(objective)
    base = Objective(settings.pop("name"))
    open_values: dict[str, Values] = {}
    for name, value in settings.items():
        if name not in vars(base):
            raise InputError(f"objective has no setting {name!r}")
        if name in NUMERIC_SETTINGS and _is_auto(value):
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


def number(name: str, value: object) -> float:
    """`value` as a float, or an error that names the setting."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{name} must be a number, not {value!r}")
    return float(value)


def whole_number(name: str, value: object, least: int = 1) -> int:
    """`value` as an int of at least `least`, or an error that names the setting."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number from {least}, not {value!r}")
    return int(value)


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == AUTO


def _structure(model: Mapping[str, Any]) -> Structure:
    given = {name: value for name, value in model.items() if value is not None}
    rank = whole_number("rank", given.pop("rank")) if "rank" in given else None
    kind = given.pop("covariance", "diag" if rank is None else "tied_diag")
    if kind not in list(Covariance):
        kinds = ", ".join(covariance.value for covariance in Covariance)
        raise InputError(f"covariance must be one of {kinds} or auto, not {kind!r}")
    limits = {
        name: number(name, given.pop(name))
        for name in ("variance_floor", "min_occupancy", "shrinkage")
        if name in given
    }
    rows = given.pop("rows_per_component", None)
    structure = Structure(
        Covariance(kind),
        whole_number("components", given.pop("components", 1)),
        None if rows is None else number("rows_per_component", rows),
        given.pop("init", "kmeans"),
        Constraints(rank=rank, **limits),
    )
    if given:
        raise InputError(f"model has no setting {next(iter(given))!r}")
    return structure
