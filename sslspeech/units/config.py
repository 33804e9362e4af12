"""The config of `units`."""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from sslspeech.fsa.graphs.context import MAX_PHONES
from sslspeech.recognition.config import SpeechConfig
from sslspeech.runtime.typed_config import (
    Count,
    Natural,
    Positive,
)


@dataclass(frozen=True, kw_only=True)
class UnitSettings:
    """The keys of `configs/units/default.yaml`. `count` includes the pause."""

    count: Annotated[int, Field(ge=3, le=MAX_PHONES)]
    iterations: Count
    classes: Count
    pseudo_words: Natural
    segment_seconds: Positive


@dataclass(frozen=True, kw_only=True)
class UnitsConfig(SpeechConfig):
    """The config of `units`."""

    units: UnitSettings
