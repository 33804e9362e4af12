"""The configs of `multilingual`, `accommodate` and the studies of search."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field

from sslspeech.errors import InputError
from sslspeech.recognition.config import SpeechConfig
from sslspeech.runtime.typed_config import (
    Count,
    Listed,
    Natural,
    OrAuto,
)
from sslspeech.training.run_config import StudyConfig

SystemName = Literal[
    "IPA", "AM0LM0", "AM0LMt", "AMtLM0", "AMtLMt", "accommodated", "units", "encoder"
]


@dataclass(frozen=True, kw_only=True)
class SubwordSettings:
    """The keys of `configs/subwords/default.yaml`."""

    merge: Literal["sound", "ipa"]
    clusters: OrAuto[Annotated[int, Field(ge=2)]]
    triphones: Natural
    augment: bool


@dataclass(frozen=True, kw_only=True)
class MultilingualConfig(SpeechConfig):
    """The config of `multilingual`."""

    subwords: SubwordSettings

    def __post_init__(self) -> None:
        super().__post_init__()
        design = self.model
        is_plain = self.objective.objective.name == "mle" and self.update.learning_rate is None
        if not is_plain or design.context != 3 or design.places or len(design.stages) < 2:
            raise InputError(
                "subwords need objective=mle, model.context=3, model.places=false, "
                "and a stage after mono"
            )
        if design.has_network or design.perturb:
            raise InputError("subwords take neither model.network nor model.perturb")


@dataclass(frozen=True, kw_only=True)
class AccommodationStudy(StudyConfig):
    """The keys of `configs/study/accommodation.yaml`."""

    rounds: Count
    added: OrAuto[Natural]


@dataclass(frozen=True, kw_only=True)
class AccommodationConfig(SpeechConfig):
    """The config of `accommodate`."""

    study: AccommodationStudy


@dataclass(frozen=True, kw_only=True)
class SearchStudy(StudyConfig):
    """The keys of `configs/study/retrieval.yaml`."""

    systems: Listed[SystemName]
    encoder: str = "openai/whisper-base"
    searched: Count
    trained_on: Count
    queries: Count
    least_phones: Count
    units: Mapping[str, Any]
    accommodate: Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class SearchConfig(MultilingualConfig):
    """The config of `retrieval_czech` and `retrieval_mboshi`."""

    study: SearchStudy
