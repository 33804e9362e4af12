"""What to train, from settings as users write them: a value, a list to choose from, or `auto`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from sslspeech.errors import InputError
from sslspeech.estimation.initialization import Structure
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.settings import ObjectiveChoice, Values
from sslspeech.models.covariance import Covariance
from sslspeech.models.gaussians import Constraints
from sslspeech.runtime.settings import AUTO
from sslspeech.runtime.typed_config import Auto, Count, checked

SEARCHABLE = ("covariance", "components", "shrinkage", "rank")


@dataclass(frozen=True, kw_only=True)
class GmmConfig:
    """The keys of `configs/model/gmm.yaml`. None takes the usual value."""

    REFUSES_OTHER_KEYS: ClassVar[bool] = True

    covariance: Literal["diag", "full", "tied", "tied_diag", "auto"] | None = None
    components: Count | Auto | None = None
    rows_per_component: float | None = None
    shrinkage: float | Auto | None = None
    rank: Count | Auto | None = None
    init: Literal["kmeans", "split"] | None = None
    variance_floor: float | None = None
    min_occupancy: float | None = None

    def open_structure(self) -> frozenset[str]:
        """Return the names of the settings that held-out rows are to choose."""
        names = frozenset(name for name in SEARCHABLE if getattr(self, name) == AUTO)
        return names if self.rows_per_component is None else names - {"components"}

    def structure(self) -> Structure:
        """Return the model's structure, with a starting point for each open setting."""
        given = {name: value for name, value in vars(self).items() if value not in (None, AUTO)}
        limits = ("variance_floor", "min_occupancy", "shrinkage", "rank")
        usual_covariance = "tied_diag" if "rank" in given else "diag"
        return Structure(
            Covariance(given.get("covariance", usual_covariance)),
            given.get("components", 1),
            self.rows_per_component,
            given.get("init", "kmeans"),
            Constraints(**{name: given[name] for name in limits if name in given}),
        )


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
    def of(cls, model: GmmConfig, choice: ObjectiveChoice) -> "ClassifierRecipe":
        """Return the recipe of checked `model` and `objective` groups."""
        if choice.objective.name == "smbr":
            raise InputError("objective=smbr is for recognizers; for a classifier, use mmi")
        return cls(model.structure(), choice.objective, model.open_structure(), choice.open_values)

    @classmethod
    def from_settings(
        cls, model: Mapping[str, Any], objective: Mapping[str, Any]
    ) -> "ClassifierRecipe":
        """Check the keys of the `model` and `objective` groups, and return their recipe."""
        return cls.of(checked(GmmConfig, model), ObjectiveChoice.parse("objective", objective))
