"""Taking an encoder from the Hugging Face hub, or from a folder in its format."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from sslspeech.errors import InputError
from sslspeech.features.encoders import hugging_face, whisper
from sslspeech.features.encoders.encoder import Encoder, serialized
from sslspeech.features.encoders.tuned import read_tuned_encoder


def load_encoder(
    model: str, layers: Sequence[int] = (), depths: Sequence[float] = (0.5,)
) -> Encoder:
    """One that gives these `layers`, counted from 1 as in transformers' `hidden_states`.

    Without any, it gives the layers at these shares of the model's depth. If `model` is a run of
    `fine_tune`, it gives the top tuned layer instead.
    """
    folder = Path(model).expanduser()
    if tuned := read_tuned_encoder(folder):
        top = tuned.layers[-1]
        return replace(tuned, model=model).up_to(_checked(layers or [top], top, model))
    if folder.exists() or model.startswith((".", "/", "~")):
        if not (folder / "config.json").is_file():
            raise InputError(f"{model} is not the folder of an encoder: it has no config.json")
        source, advice = str(folder), ""
    else:
        source = model
        advice = ". Check the name and the network, or set features.model to a downloaded folder"

    with _one_message(model, advice):
        config = hugging_face.read_config(source)
    if (kind := config.get("model_type")) not in hugging_face.MODEL_CLASSES:
        raise InputError(
            f"{model} has the architecture {kind!r}; features.model must be a Whisper, wav2vec2, "
            "XLS-R, MMS, HuBERT or WavLM model"
        )
    key = "encoder_layers" if kind == "whisper" else "num_hidden_layers"
    if not isinstance(depth := config.get(key), int):
        raise InputError(f"the config.json of {model} lacks {key}")
    layers = _checked(layers or [math.floor(x * depth + 0.5) for x in depths], depth, model)
    layer = layers[-1]

    with _one_message(model, advice):
        if kind == "whisper":
            # transformers takes num_hidden_layers as another name of encoder_layers.
            sizes = {key: layer, "num_hidden_layers": layer, "decoder_layers": 0}
            loaded = hugging_face.load_model(source, config | sizes)
            filters = hugging_face.whisper_mel_filters(loaded.config.num_mel_bins)
            config, tensors = whisper.convert(loaded.encoder, filters, layer == depth)
        else:
            # Masking serves only training, and its embedding is random where a model lacks it.
            unused = {"mask_time_prob": 0.0, "mask_feature_prob": 0.0, "add_adapter": False}
            config |= {key: layer, "do_normalize": hugging_face.normalizes_audio(source), **unused}
            loaded = hugging_face.load_model(source, config)
            config |= {x: list(getattr(loaded.config, x)) for x in ("conv_kernel", "conv_stride")}
            tensors = loaded.state_dict()
    return Encoder(model, layers, config, serialized(tensors))


def _checked(layers: Iterable[int], depth: int, model: str) -> list[int]:
    """Return the layers in rising order, or refuse one that the model lacks."""
    ordered = sorted(set(layers))
    if wrong := [layer for layer in ordered if not 1 <= layer <= depth]:
        raise InputError(f"features.layer must be from 1 to {depth} for {model}, not {wrong[0]}")
    return ordered


@contextmanager
def _one_message(model: str, advice: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # The hub, its HTTP client and each file format have their own.
        cause = (str(error).strip() or repr(error)).splitlines()[0].rstrip(".")
        raise InputError(f"cannot load the encoder {model}: {cause}{advice}") from None
