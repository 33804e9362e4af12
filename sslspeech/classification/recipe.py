"""What to train, from settings as users write them: a value, a list to choose from, or `auto`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sslspeech.errors import InputError
from sslspeech.estimation.initialization import Structure
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.settings import Values, objective_of
from sslspeech.models.covariance import Covariance
from sslspeech.models.gaussians import Constraints
from sslspeech.runtime.settings import is_auto, number, whole_number

SEARCHABLE = ("covariance", "components", "shrinkage", "rank")


@dataclass(frozen=True)
class ClassifierRecipe:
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
    def from_settings(
        cls, model: Mapping[str, Any], objective: Mapping[str, Any]
    ) -> "ClassifierRecipe":
        """Check and convert the keys of the `model` and `objective` config groups."""
        open_structure = {name for name in SEARCHABLE if is_auto(model.get(name))}
        if model.get("rows_per_component") is not None:
            open_structure.discard("components")
        structure = _structure({k: v for k, v in model.items() if not is_auto(v)})
        for name, value in model.items():
            if is_auto(value) and name not in SEARCHABLE:
                raise InputError(f"{name} cannot be auto")

        base, open_values = objective_of(objective)
        return cls(structure, base, frozenset(open_structure), open_values)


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
