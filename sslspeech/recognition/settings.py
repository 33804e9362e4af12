"""The `model` and `decoding` configs of a speech experiment, checked and converted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from sslspeech.data.lexicon import SPECIAL_PHONES
from sslspeech.data.text import read_text
from sslspeech.data.tokenizer import normalize
from sslspeech.errors import InputError
from sslspeech.fsa.engines.interface import Beams
from sslspeech.models.network import NetworkShape
from sslspeech.recognition.decoder import DecodingOptions
from sslspeech.recognition.hmm_design import HmmDesign, ScorerDesign
from sslspeech.recognition.model import Recognizer
from sslspeech.runtime.settings import AUTO, number, whole_number

AUTO_LM_WEIGHTS = (4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20, 23, 26)
AUTO_BONUSES = (-2, -1, -0.5, 0, 0.5, 1, 2)
USUAL_LM_WEIGHTS = {"words": 14, "open": 12, "phones": 7}
FARTHEST_OFFSET = 1000  # Frames.
VOCABULARIES = ("open", "closed", AUTO)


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
        """Whether systems are compared by their characters too, as open vocabularies must be."""
        may_be_open = self.vocabulary != "closed" and recognizer.lang.lexicon.spelled
        return recognizer.unit == "words" and may_be_open


def design_of(model: Mapping[str, Any]) -> HmmDesign:
    """The `model` group."""
    if unknown := model.keys() - HmmDesign.__dataclass_fields__.keys():
        raise InputError(f"a recognizer has no setting model.{min(unknown)}; use model=hmm")
    values = dict(model)
    for key in ("tied_states", "gaussians", "codebooks"):
        values[key] = None if model[key] == AUTO else whole_number(f"model.{key}", model[key])
    for key in ("size", "shrinkage", "variance_floor"):
        values[key] = number(f"model.{key}", model[key])
    if model["splice"] is not None:
        whole_number("model.splice", model["splice"], 0)
    whole_number("model.dimension", model["dimension"])
    if isinstance(model["stages"], str):
        values["stages"] = [model["stages"]]
    if model["questions"] is not None:
        lines = normalize(read_text(Path(str(model["questions"])).expanduser())).split("\n")
        sets = filter(None, map(str.split, lines))
        values["questions"] = [[SPECIAL_PHONES.get(x.lower(), x) for x in own] for own in sets]
        if not values["questions"]:
            raise InputError(f"{model['questions']} holds no set of phones")
    if "scorer" in model:
        values["scorer"] = _scorer_of(model["scorer"])
    return HmmDesign(**values)


def _scorer_of(scorer: Mapping[str, Any]) -> ScorerDesign:
    offsets, hidden = scorer["offsets"], scorer["hidden"]
    if not (isinstance(hidden, Sequence) and isinstance(offsets, Sequence) and offsets):
        raise InputError("model.scorer.offsets and model.scorer.hidden must be lists")
    dropout, gaussian_weight, network_weight = (
        number(f"model.scorer.{key}", scorer[key])
        for key in ("dropout", "gaussian_weight", "network_weight")
    )
    if not (0 <= dropout < 1 and gaussian_weight >= 0 and network_weight > 0):
        raise InputError("model.scorer needs a dropout below 1, and a network_weight above 0")
    shape = NetworkShape(
        tuple(whole_number("model.scorer.offsets", x, -FARTHEST_OFFSET) for x in offsets),
        tuple(whole_number("model.scorer.hidden", x) for x in hidden),
        dropout,
    )
    return ScorerDesign(shape, gaussian_weight, network_weight)


def decoding_of(decoding: Mapping[str, Any], unit: str) -> DecodingGrid:
    """The `decoding` group. Until it is tuned, an `auto` weight has a value that suits the unit."""
    weights, bonuses = (
        list(map(float, auto))
        if decoding[key] == AUTO
        else [number(f"decoding.{key}", decoding[key])]
        for key, auto in (("lm_weight", AUTO_LM_WEIGHTS), ("word_bonus", AUTO_BONUSES))
    )
    beams = Beams(
        number("decoding.beam", decoding["beam"]),
        number("decoding.lattice_beam", decoding["lattice_beam"]),
        whole_number("decoding.max_active", decoding["max_active"]),
    )
    order = None if decoding["order"] == AUTO else whole_number("decoding.order", decoding["order"])
    weight = _nearest(weights, USUAL_LM_WEIGHTS[unit])
    options = DecodingOptions(weight, min(bonuses, key=abs), beams, order, decoding["adaptation"])
    if (vocabulary := decoding.get("vocabulary", "closed")) not in VOCABULARIES:
        raise InputError(f"decoding.vocabulary must be open, closed or auto, not {vocabulary!r}")
    return DecodingGrid(options, weights, bonuses, vocabulary)


def _nearest(values: Sequence[float], wanted: float) -> float:
    return min(values, key=lambda value: abs(value - wanted))
