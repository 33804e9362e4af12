"""Every call into transformers, which takes seconds to import and so is imported only here.

Classes are named outright, never through `Auto*` or by a config, so no remote code can run.
"""

import os
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sslspeech.errors import InputError, name_some

MODEL_CLASSES = {
    "whisper": "WhisperModel",
    "wav2vec2": "Wav2Vec2Model",
    "hubert": "HubertModel",
    "wavlm": "WavLMModel",
    "wav2vec2-bert": "Wav2Vec2BertModel",
    "omniasr_audio": "OmniASRAudioModel",
}
# Where an encoder is one part of a published model, what its weights' names lose.
KEY_MAPPINGS = {"omniasr_audio": {r"^(model\.)?audio_tower\.": ""}}
PREPROCESSOR_FILES = ("preprocessor_config.json", "processor_config.json")
# These keys of a config could have transformers fetch kernels or load other libraries.
UNSAFE_KEYS = ("auto_map", "quantization_config", "attn_implementation", "experts_implementation")


@contextmanager
def _transformers() -> Iterator[Any]:
    """The library, without its report on the layers that are left out on purpose."""
    import transformers

    if not transformers.is_torch_available():  # It does not tell pip which torch it needs.
        raise InputError(
            f"transformers {transformers.__version__} does not work with torch {torch.__version__}"
            "; install a newer torch, or keep yours with: pip install 'transformers<5'"
        )
    logging = transformers.logging
    verbosity, had_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    if not sys.stderr.isatty():
        logging.disable_progress_bar()
    # Otherwise `.bin` weights start the download of a converted copy, which is never used.
    os.environ.setdefault("DISABLE_SAFETENSORS_CONVERSION", "1")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield transformers
    finally:
        logging.set_verbosity(verbosity)
        if had_bars:
            logging.enable_progress_bar()


def read_config(name: str) -> dict[str, Any]:
    """The `config.json` of a model on the hub or in a folder."""
    with _transformers() as transformers:
        return dict(transformers.PretrainedConfig.get_config_dict(name)[0])


def normalizes_audio(name: str) -> bool:
    """Whether a model takes audio of unit variance, as most do that lack the file that says so.

    Raises:
        OSError: If that file cannot be read, or it cannot be told whether there is one.
    """
    with _transformers() as transformers:
        if all(_lacks(name, file) for file in PREPROCESSOR_FILES):
            return True
        return bool(transformers.Wav2Vec2FeatureExtractor.from_pretrained(name).do_normalize)


def _lacks(name: str, file: str) -> bool:
    """Whether a folder or a model on the hub surely has no such file."""
    from huggingface_hub import errors, hf_hub_download, try_to_load_from_cache

    if Path(name).is_dir():
        return not os.path.lexists(Path(name, file))
    if (known := try_to_load_from_cache(name, file)) is not None:  # A path, or a mark of absence.
        return not isinstance(known, str)
    try:
        hf_hub_download(name, file)
    except errors.LocalEntryNotFoundError:  # The hub did not answer.
        raise
    except errors.EntryNotFoundError:
        return True
    return False


def whisper_mel_filters(bands: int) -> Tensor:
    """[frequencies, bands]."""
    with _transformers() as transformers:
        return torch.tensor(transformers.WhisperFeatureExtractor(bands).mel_filters).float()


def w2v_bert_spectra() -> Callable[[Tensor], Tensor]:
    """Return the function from a signal [N] on the CPU to w2v-BERT's input, [1, S, 160]."""
    with _transformers() as transformers:
        extractor = transformers.SeamlessM4TFeatureExtractor()

    def spectra(signal: Tensor) -> Tensor:
        found = extractor(signal.numpy(), sampling_rate=16000, pad_to_multiple_of=None)
        return torch.as_tensor(found["input_features"][0])[None]

    return spectra


def load_model(
    name: str | None, config: Mapping[str, Any], tensors: Mapping[str, Tensor] | None = None
) -> Any:
    """The model that `config` describes, with the weights of `name` or else with `tensors`."""
    safe = {key: x for key, x in config.items() if key[0] != "_" and key not in UNSAFE_KEYS}
    with _transformers() as transformers:
        if not (kind := getattr(transformers, MODEL_CLASSES[config["model_type"]], None)):
            raise InputError(f"{name or 'the encoder'} needs a newer transformers; upgrade that")
        model, report = kind.from_pretrained(
            name if tensors is None else None,
            config=kind.config_class.from_dict(safe),
            state_dict=None if tensors is None else dict(tensors),
            dtype=torch.float32,
            output_loading_info=True,
            key_mapping=KEY_MAPPINGS.get(config["model_type"]),
        )
    unused = ("decoder.", "masked_spec_embed")
    if missing := sorted(key for key in report["missing_keys"] if not key.startswith(unused)):
        raise InputError(f"{name or 'the encoder'} has no weights for {name_some(missing, 3)}")
    return model.eval()
