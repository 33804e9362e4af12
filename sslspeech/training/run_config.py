"""The keys that every experiment has. Each study's config adds its own groups to these."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

import hydra.utils
from hydra.errors import InstantiationException
from typing_extensions import Self

from sslspeech.errors import InputError
from sslspeech.estimation.settings import ObjectiveChoice, UpdateConfig
from sslspeech.features.settings import FeaturesConfig
from sslspeech.runtime.typed_config import (
    Natural,
    checked,
    parsed_by,
)


@dataclass(frozen=True, kw_only=True)
class StudyConfig:
    """The `study` group, whose `name` says which study runs."""

    name: str


@dataclass(frozen=True, kw_only=True)
class RunConfig:
    """A checked config.

    Attributes:
        metric: The key of `metrics.json` that the run returns to a sweeper.
        trainer: Lightning's own arguments, which Lightning checks.
        source: The plain containers that it was read from.
    """

    name: str
    title: str
    output_dir: str
    seed: Natural
    resume: bool
    checkpoint_seconds: float
    engine: Literal["auto", "k2", "builtin"]
    metric: Literal["development_error", "development_cer"] = "development_error"
    features: FeaturesConfig
    objective: Annotated[ObjectiveChoice, parsed_by(ObjectiveChoice.parse, "objective")]
    update: UpdateConfig
    trainer: Mapping[str, Any]
    study: StudyConfig
    source: Mapping[str, Any] = field(repr=False)

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> Self:
        """Check a config that is given as plain containers. No data is read."""
        config = checked(cls, {**settings, "source": settings})
        if config.objective.objective.has_own_terms and config.update.learning_rate is None:
            kind = type(config.objective.objective).__name__
            raise InputError(f"{kind} has its own `of_rows`, so it needs update=gradient")
        return config

    def changed(self, changes: Mapping[str, Any]) -> Self:
        """Return the config with these nested keys replaced, checked again."""
        return self.of(merged(self.source, changes))

    def user_classes(self) -> dict[str, Any]:
        """Return the classes that its model may need when it is loaded, as `load` takes them."""
        return {"front_end": self.features.module.kind} if self.features.module else {}

    def trainer_arguments(self) -> dict[str, Any]:
        """Return the arguments of `lightning.Trainer`, with each `_target_` instantiated.

        The loggers are left out, because they belong to the whole run.
        """
        try:
            return dict(hydra.utils.instantiate({**self.trainer, "logger": False}, _convert_="all"))
        except InstantiationException as error:
            raise InputError(f"trainer: {' '.join(str(error).split())}") from None


def merged(settings: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return nested settings with nested changes. A list is replaced whole."""
    result = dict(settings)
    for key, value in changes.items():
        is_group = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if is_group else value
    return result
