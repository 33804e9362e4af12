"""The `features` config, turned into a front end that is fitted to a corpus."""

import logging
from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, NamedTuple

import torch

from sslspeech.api.listening import Listener
from sslspeech.data.corpus import Corpus
from sslspeech.errors import InputError, name_some
from sslspeech.estimation.recipe import AUTO, number, whole_number
from sslspeech.estimation.vtln import train_warp_model
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.encoders.pretrained import load_encoder
from sslspeech.features.extraction import FRONT_ENDS, AnyFrontEnd, Precomputed
from sslspeech.features.front_end import FrontEnd

log = logging.getLogger(__name__)


class EncoderDefaults(NamedTuple):
    """What `features.layer=auto` and `features.dimension=auto` mean for a task.

    Attributes:
        depths: The layers, as shares of the model's depth.
        slow: See `StateMoments.components`.
    """

    depths: tuple[float, ...]
    dimension: int
    slow: bool = False


FOR_RECOGNITION = EncoderDefaults((1 / 2,), 128)  # An HMM reduces these further, by LDA.
FOR_SEGMENTS = EncoderDefaults((1 / 2,), 32)  # A phone's vector has three times as many.
# With no label to say what matters, the upper layer keeps units from following the speaker.
FOR_DISCOVERY = EncoderDefaults((1 / 2, 5 / 6), 128, slow=True)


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
        return _encoder_front_end(features, device, defaults).fitted(corpus, size, defaults.slow)
    if name not in FRONT_ENDS:
        names = ", ".join([*FRONT_ENDS, EncoderFrontEnd.name])
        raise InputError(f"features.name must be one of {names}, not {name!r}")
    checks = {x.name: whole_number if x.type is int else number for x in fields(FRONT_ENDS[name])}
    front_end: AnyFrontEnd = FRONT_ENDS[name](
        **{key: check(f"features.{key}", features[key]) for key, check in checks.items()}
    )
    return front_end


def new_listener(
    features: Mapping[str, Any],
    corpus: Corpus,
    seed: int,
    device: torch.device,
    defaults: EncoderDefaults = FOR_RECOGNITION,
) -> Listener:
    """`new_front_end` with its normalization. The mixture for VTLN is trained here."""
    seconds = number("features.group_seconds", features["group_seconds"])
    front_end = new_front_end(features, corpus, device, defaults)
    listener = Listener(front_end, features["cmvn"], group_seconds=max(0.0, seconds))
    if not features["vtln"] or isinstance(front_end, EncoderFrontEnd):
        return listener
    if not isinstance(front_end, FrontEnd):
        raise InputError("features.vtln needs audio, and this corpus holds features")
    utterances = listener.with_speakers(corpus).utterances
    return replace(listener, warp_model=train_warp_model(utterances, front_end, seed))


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
