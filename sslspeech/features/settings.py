"""The `features` config, turned into a front end that is fitted to a corpus."""

import logging
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

import torch

from sslspeech.data.corpus import Corpus
from sslspeech.errors import InputError, name_some
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.encoders.pretrained import load_encoder
from sslspeech.features.extraction import FRONT_ENDS, AnyFrontEnd, Precomputed
from sslspeech.runtime.settings import AUTO, number, whole_number

log = logging.getLogger(__name__)


class EncoderDefaults(NamedTuple):
    """What `auto` means for a task, as `features.layer`, `features.dimension` and `features.slow`.

    Attributes:
        depths: The layers, as shares of the model's depth.
    """

    depths: tuple[float, ...]
    dimension: int
    slow: bool = False

    def is_slow(self, features: Mapping[str, Any]) -> bool:
        """Whether this config has an encoder, whose slow components are to be kept."""
        if (slow := features.get("slow", False)) not in (AUTO, True, False):
            raise InputError(f"features.slow must be auto, true or false, not {slow!r}")
        return self.slow if slow == AUTO else bool(slow)


FOR_PHONES = EncoderDefaults((1 / 2,), 128)  # An HMM reduces these further, by LDA.
FOR_SEGMENTS = EncoderDefaults((1 / 2,), 32)  # A phone's vector has three times as many.
FOR_TOPICS = EncoderDefaults((1 / 2, 5 / 6), 128, slow=True)


def new_front_end(
    features: Mapping[str, Any],
    corpus: Corpus,
    device: torch.device,
    defaults: EncoderDefaults,
) -> AnyFrontEnd:
    """The configured front end, or none if the corpus holds features. An encoder uses `device`."""
    name = features["name"]
    if corpus.utterances[0].is_precomputed:
        if name == EncoderFrontEnd.name:
            log.warning("%s holds features already, so the encoder is left out", corpus.path)
        name = Precomputed.name
    if name == EncoderFrontEnd.name:
        size = defaults.dimension if features["dimension"] == AUTO else features["dimension"]
        size = whole_number("features.dimension", size)
        slow = defaults.is_slow(features)
        return _encoder_front_end(features, device, defaults).fitted(corpus, size, slow)
    if name not in FRONT_ENDS:
        names = ", ".join([*FRONT_ENDS, EncoderFrontEnd.name])
        raise InputError(f"features.name must be one of {names}, not {name!r}")
    checks = {x.name: whole_number if x.type is int else number for x in fields(FRONT_ENDS[name])}
    front_end: AnyFrontEnd = FRONT_ENDS[name](
        **{key: check(f"features.{key}", features[key]) for key, check in checks.items()}
    )
    return front_end


def _encoder_front_end(
    features: Mapping[str, Any], device: torch.device, defaults: EncoderDefaults
) -> EncoderFrontEnd:
    if not features["model"]:
        raise InputError("features=encoder needs features.model: a name on the hub, or a folder")
    given = features["layer"] if isinstance(features["layer"], list) else [features["layer"]]
    layers = [whole_number("features.layer", layer) for layer in given if layer != AUTO]
    settings = (
        whole_number("features.sample_rate", features["sample_rate"]),
        number("features.hop", features["hop"]),
        number("features.chunk_seconds", features["chunk_seconds"]),
    )
    encoder = load_encoder(str(features["model"]), layers, defaults.depths)
    encoder.device = device
    size = len(encoder.weights) / 1e6
    log.info("encoder: %s, layer %s (%.0f MB)", encoder.model, name_some(encoder.layers), size)
    for key, stage in (("vtln", "VTLN"), ("dereverb", "dereverberation")):
        if features[key]:
            log.info("%s is left out: it works on cepstra, not on an encoder's frames", stage)
    return EncoderFrontEnd(encoder, *settings)
