"""The config of `topics`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import Field

from sslspeech.errors import InputError
from sslspeech.runtime.typed_config import (
    Count,
)
from sslspeech.topics.ngram_counts import SHORT
from sslspeech.topics.svm import TopicOptions
from sslspeech.training.run_config import StudyConfig
from sslspeech.units.config import UnitsConfig


@dataclass(frozen=True, kw_only=True)
class TopicSettings:
    """The keys of `configs/topics/svm.yaml`."""

    counts: Literal["lattice", "best"]
    unit: Literal["words", "phones"]
    longest: Annotated[int, Field(ge=SHORT)]
    idf: Literal["threshold", "soft"]
    threshold: float
    c: float
    self_training: bool = False
    keywords: Count

    def options(self) -> TopicOptions:
        """Return the settings that shape the classifier."""
        return TopicOptions(self.idf, self.threshold, self.c, self.self_training)


@dataclass(frozen=True, kw_only=True)
class LadderConfig(StudyConfig):
    """The keys of `configs/study/topics.yaml`."""

    ladder: bool
    supervised: Mapping[str, Any] | None


@dataclass(frozen=True, kw_only=True)
class TopicsConfig(UnitsConfig):
    """The config of `topics`."""

    topics: TopicSettings
    study: LadderConfig

    def __post_init__(self) -> None:
        super().__post_init__()
        self.topics.options()  # It checks their ranges.
        if self.data.folds < 2:
            raise InputError("data.folds must be a whole number from 2, to cross-validate topics")
