"""The `model` and `decoding` configs of a speech experiment, checked and converted."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from sslspeech.data.lexicon import SPECIAL_PHONES
from sslspeech.data.text import read_text
from sslspeech.data.tokenizer import normalize
from sslspeech.errors import InputError
from sslspeech.fsa.engines.interface import Beams
from sslspeech.recognition.decoder import DecodingOptions
from sslspeech.recognition.hmm_design import HmmDesign
from sslspeech.runtime.settings import AUTO, number, whole_number

AUTO_LM_WEIGHTS = (4, 5, 6, 7, 8, 10, 12, 14, 16, 18, 20, 23, 26)
AUTO_BONUSES = (-2, -1, -0.5, 0, 0.5, 1, 2)


class DecodingGrid(NamedTuple):
    """Decoding options, and the weights to choose from on development data."""

    options: DecodingOptions
    lm_weights: list[float]
    bonuses: list[float]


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
    return HmmDesign(**values)


def decoding_of(decoding: Mapping[str, Any], unit: str) -> DecodingGrid:
    """The `decoding` group. Until it is tuned, an open weight has a value that suits the unit."""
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
    weight = min(weights, key=lambda x: abs(x - (14 if unit == "words" else 7)))
    options = DecodingOptions(weight, min(bonuses, key=abs), beams, order, decoding["adaptation"])
    return DecodingGrid(options, weights, bonuses)
