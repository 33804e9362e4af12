"""The `features` config, turned into a front end that is fitted to a corpus."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Annotated, Literal, NamedTuple

import torch

from sslspeech.data.corpus import Corpus
from sslspeech.errors import InputError, name_some
from sslspeech.features.encoders.encoder import Encoder
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.encoders.pretrained import load_encoder
from sslspeech.features.extraction import FRONT_ENDS, AnyFrontEnd, Precomputed
from sslspeech.features.module_front_end import ModuleFrontEnd
from sslspeech.runtime.settings import AUTO
from sslspeech.runtime.typed_config import (
    Auto,
    Count,
    Listed,
    OrAuto,
    Positive,
    parsed_by,
)
from sslspeech.runtime.user_classes import UserClass

log = logging.getLogger(__name__)

SMALL_WHISPER = "openai/whisper-base"
LARGE_WHISPER, LARGE_WHISPER_LAYER = "openai/whisper-large-v3-turbo", 24

# Given an encoder's front end, it may return another whose states are cached in the same pass.
Companion = Callable[[EncoderFrontEnd], EncoderFrontEnd | None]


@dataclass(frozen=True, kw_only=True)
class FeaturesConfig:
    """The keys of `configs/features/`. Those that only one kind of front end has have defaults.

    Attributes:
        module: A user's front end, which takes the place of the named one.
    """

    name: Literal["mfcc", "plp", "precomputed", "encoder"]
    sample_rate: Count
    hop: Positive
    cmvn: Literal["mean", "mean_variance", "speech", "sliding", "none"]
    vtln: bool
    group_seconds: float | Auto = 0.0
    dereverb: float = 0.0
    module: Annotated[UserClass, parsed_by(UserClass.parse, "features.module")] | None = None

    # Of cepstra.
    window: float = 0.025
    order: Count = 12
    bands: Count = 23
    dither: float = 1.0

    # Of an encoder.
    model: str | None = None
    layer: Listed[OrAuto[Count]] = ()
    dimension: OrAuto[Count] = None
    slow: OrAuto[bool] = False
    chunk_seconds: float = 8.0
    int8: bool = False

    def __post_init__(self) -> None:
        if self.is_encoder and not self.model:
            raise InputError(
                "features=encoder needs features.model: a name on the hub, or a folder"
            )

    @property
    def is_encoder(self) -> bool:
        """Whether it names a pretrained encoder."""
        return self.name == EncoderFrontEnd.name and not self.module

    def for_device(self, device: torch.device) -> "FeaturesConfig":
        """Return the config with `model=auto` decided, as the large Whisper only on a GPU."""
        if self.model != AUTO:
            return self
        if device.type == "cpu":
            return replace(self, model=SMALL_WHISPER)
        layers = self.layer if any(self.layer) else [LARGE_WHISPER_LAYER]
        return replace(self, model=LARGE_WHISPER, layer=layers, int8=True)

    def encoder(
        self, layers: Sequence[int], device: torch.device, depths: Sequence[float] = ()
    ) -> Encoder:
        """Load its encoder for a device, with these layers or else those at these depths."""
        encoder = load_encoder(str(self.model), layers, depths)
        return replace(encoder, device=device, int8=self.int8 or encoder.int8)


class EncoderDefaults(NamedTuple):
    """What `auto` means for a task, as `features.layer`, `features.dimension` and `features.slow`.

    Attributes:
        depths: The layers, as shares of the model's depth.
    """

    depths: tuple[float, ...]
    dimension: int
    slow: bool = False

    def is_slow(self, features: FeaturesConfig) -> bool:
        """Return whether this config has an encoder whose slow components are to be kept."""
        return self.slow if features.slow is None else features.slow


FOR_PHONES = EncoderDefaults((1 / 2,), 128)  # An HMM reduces these further, by LDA.
FOR_SEGMENTS = EncoderDefaults((1 / 2,), 32)  # A phone's vector has three times as many.
FOR_TOPICS = EncoderDefaults((1 / 2, 5 / 6), 128, slow=True)


def new_front_end(
    features: FeaturesConfig,
    corpus: Corpus,
    device: torch.device,
    defaults: EncoderDefaults,
    companion: Companion | None = None,
) -> AnyFrontEnd:
    """Return the configured front end, or `Precomputed` if the corpus holds features."""
    if corpus.utterances[0].is_precomputed:
        if features.is_encoder or features.module:
            log.warning("%s holds features already, so the encoder is left out", corpus.path)
        return Precomputed(features.hop)
    if features.module:
        module = features.module.build().eval()
        return ModuleFrontEnd(module, features.sample_rate, features.hop, features.module.arguments)
    if features.is_encoder:
        dimension = features.dimension or defaults.dimension
        unfitted = _encoder_front_end(features.for_device(device), device, defaults)
        if other := companion and companion(unfitted):
            unfitted = unfitted.beside(other)
        return unfitted.fitted(corpus, dimension, defaults.is_slow(features))
    kind = FRONT_ENDS[features.name]
    front_end: AnyFrontEnd = kind(**{x.name: getattr(features, x.name) for x in fields(kind)})
    return front_end


def _encoder_front_end(
    features: FeaturesConfig, device: torch.device, defaults: EncoderDefaults
) -> EncoderFrontEnd:
    layers = [layer for layer in features.layer if layer is not None]
    encoder = features.encoder(layers, device, defaults.depths)
    size = len(encoder.weights) / 1e6
    log.info("encoder: %s, layer %s (%.0f MB)", encoder.model, name_some(encoder.layers), size)
    for stage, is_asked in (("VTLN", features.vtln), ("dereverberation", features.dereverb)):
        if is_asked:
            log.info("%s is left out: it works on cepstra, not on an encoder's frames", stage)
    return EncoderFrontEnd(encoder, features.sample_rate, features.hop, features.chunk_seconds)
