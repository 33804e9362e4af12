"""Taking an encoder from the Hugging Face hub, or from a folder in its format."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from sslspeech.errors import InputError
from sslspeech.features.encoders import hugging_face, whisper
from sslspeech.features.encoders.encoder import Encoder, serialized
from sslspeech.features.encoders.tuned import read_tuned_encoder

OMNILINGUAL = ("omniasr", "omniasr_ctc")  # Their encoder's config is one part of theirs.


class EncoderSource(NamedTuple):
    """An encoder that can be loaded: its name, its config, and its size.

    Attributes:
        tuned: The encoder itself, if it is that of a run of `fine_tune`.
    """

    model: str
    config: dict[str, Any]
    depth: int
    width: int
    tuned: Encoder | None = None

    def layers(self, asked: Sequence[int], depths: Sequence[float]) -> list[int]:
        """Return the `asked` layers in order, or else those at these shares of its depth."""
        usual = [self.depth] if self.tuned else [math.floor(x * self.depth + 0.5) for x in depths]
        ordered = sorted(set(asked or usual))
        if wrong := [layer for layer in ordered if not 1 <= layer <= self.depth]:
            limits = f"from 1 to {self.depth} for {self.model}"
            raise InputError(f"features.layer must be {limits}, not {wrong[0]}")
        return ordered


def describe_encoder(model: str) -> EncoderSource:
    """Read the config of an encoder on the hub or in a folder, or refuse it."""
    folder = Path(model).expanduser()
    if tuned := read_tuned_encoder(folder):
        return EncoderSource(model, dict(tuned.config), tuned.layers[-1], tuned.width, tuned)
    if _is_local(model) and not (folder / "config.json").is_file():
        raise InputError(f"{model} is not the folder of an encoder: it has no config.json")
    with _one_message(model):
        config = hugging_face.read_config(_place_of(model))
    if config.get("model_type") in OMNILINGUAL:
        config = {**config.get("audio_config", {}), "model_type": "omniasr_audio"}
    if (kind := config.get("model_type")) not in hugging_face.MODEL_CLASSES:
        raise InputError(
            f"{model} has the architecture {kind!r}; features.model must be a Whisper, wav2vec2, "
            "XLS-R, MMS, HuBERT, WavLM, w2v-BERT or Omnilingual ASR model"
        )
    keys = (
        ("encoder_layers", "d_model") if kind == "whisper" else ("num_hidden_layers", "hidden_size")
    )
    for key in keys:
        if not isinstance(config.get(key), int):
            raise InputError(f"the config.json of {model} lacks {key}")
    return EncoderSource(model, config, *(config[key] for key in keys))


def load_encoder(
    model: str, layers: Sequence[int] = (), depths: Sequence[float] = (0.5,)
) -> Encoder:
    """Return the encoder that gives these `layers`, counted as in transformers' `hidden_states`.

    Without any, it gives the layers at these shares of the model's depth. If `model` is a run of
    `fine_tune`, it gives the top tuned layer instead.
    """
    source = describe_encoder(model)
    layers, config, place = source.layers(layers, depths), source.config, _place_of(model)
    if source.tuned:
        return replace(source.tuned, model=model).up_to(layers)
    top = layers[-1]
    with _one_message(model):
        if config["model_type"] == "whisper":
            # transformers takes num_hidden_layers as another name of encoder_layers.
            sizes = {"encoder_layers": top, "num_hidden_layers": top, "decoder_layers": 0}
            loaded = hugging_face.load_model(place, config | sizes)
            filters = hugging_face.whisper_mel_filters(loaded.config.num_mel_bins)
            config, tensors = whisper.convert(loaded.encoder, filters, top == source.depth)
        else:
            # Masking serves only training, and its embedding is random where a model lacks it.
            unused = {"mask_time_prob": 0.0, "mask_feature_prob": 0.0, "add_adapter": False}
            takes_audio = config["model_type"] != "wav2vec2-bert"
            normalizes = takes_audio and hugging_face.normalizes_audio(place)
            config |= {"num_hidden_layers": top, "do_normalize": normalizes, **unused}
            loaded = hugging_face.load_model(place, config)
            for key in ("conv_kernel", "conv_stride") if takes_audio else ():
                config[key] = list(getattr(loaded.config, key))
            tensors = loaded.state_dict()
    return Encoder(model, layers, config, serialized(tensors))


def _is_local(model: str) -> bool:
    return Path(model).expanduser().exists() or model.startswith((".", "/", "~"))


def _place_of(model: str) -> str:
    return str(Path(model).expanduser()) if _is_local(model) else model


@contextmanager
def _one_message(model: str) -> Iterator[None]:
    advice = ". Check the name and the network, or set features.model to a downloaded folder"
    advice = "" if _is_local(model) else advice
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The hub, its HTTP client and each file format have their own.
        cause = (str(error).strip() or repr(error)).splitlines()[0].rstrip(".")
        raise InputError(f"cannot load the encoder {model}: {cause}{advice}") from None
