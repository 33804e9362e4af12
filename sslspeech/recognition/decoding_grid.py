"""The `decoding` config, and the weights that it leaves to development speech."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from sslspeech.fsa.engines.interface import Beams
from sslspeech.recognition.decoder import DecodingOptions
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.weights import AUTO_BONUSES, AUTO_LM_WEIGHTS
from sslspeech.runtime.typed_config import (
    Count,
    OrAuto,
    Positive,
)

USUAL_LM_WEIGHTS = {"words": 14, "open": 12, "phones": 7}
MAX_LM_ORDER = 10  # Each order takes about as much memory as the text.


class DecodingGrid(NamedTuple):
    """Decoding options, and the weights and vocabulary to choose from on development data."""

    options: DecodingOptions
    lm_weights: list[float]
    bonuses: list[float]
    vocabulary: str = "closed"

    def usual(self, recognizer: Recognizer) -> DecodingOptions:
        """Return the options that suit a recognizer until its weights are tuned."""
        if recognizer.unit != "words" or not recognizer.open_vocabulary:
            return self.options
        return replace(self.options, lm_weight=_nearest(self.lm_weights, USUAL_LM_WEIGHTS["open"]))

    def judges_spelling(self, recognizer: Recognizer) -> bool:
        """Return whether systems are compared by characters too, as open vocabularies must be."""
        may_be_open = self.vocabulary != "closed" and recognizer.lang.lexicon.spelled
        return recognizer.unit == "words" and may_be_open


@dataclass(frozen=True, kw_only=True)
class DecodingConfig:
    """The keys of `configs/decoding/default.yaml`."""

    vocabulary: Literal["open", "closed", "auto"]
    lm_weight: OrAuto[Positive]
    word_bonus: OrAuto[float]
    beam: Positive
    lattice_beam: Positive
    max_active: Count
    adaptation: Literal["auto", "none", "fmllr", "mllr", "both"]
    lm_order: OrAuto[Annotated[int, Field(ge=1, le=MAX_LM_ORDER)]]
    lm_min_sentences: Count
    spelling_network: bool
    order: OrAuto[Count]

    def grid(self, unit: str) -> DecodingGrid:
        """Return the options and the weights to try. An `auto` weight starts as suits the unit."""
        weights = list(AUTO_LM_WEIGHTS) if self.lm_weight is None else [self.lm_weight]
        bonuses = list(AUTO_BONUSES) if self.word_bonus is None else [self.word_bonus]
        options = DecodingOptions(
            _nearest(weights, USUAL_LM_WEIGHTS[unit]),
            min(bonuses, key=abs),
            Beams(self.beam, self.lattice_beam, self.max_active),
            self.order,
            self.adaptation,
        )
        return DecodingGrid(options, weights, bonuses, self.vocabulary)


def _nearest(values: Sequence[float], wanted: float) -> float:
    return min(values, key=lambda value: abs(value - wanted))
