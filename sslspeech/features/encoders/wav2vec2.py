"""The lower layers of wav2vec2 and of the encoders that descend from it, run by transformers."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from sslspeech.features.encoders import hugging_face
from sslspeech.features.encoders.layers import LayerRunner, LayerStack, padding_of
from sslspeech.runtime.devices import send


class Wav2Vec2(LayerStack):
    """wav2vec2, XLS-R, MMS, HuBERT or WavLM. No normalization follows its top layer."""

    LAYERS = "encoder.layers"  # Their name within transformers' model.
    VARIANCE_FLOOR = 1e-7  # Added when a signal is normalized.

    def __init__(self, config: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.model = hugging_face.load_model(None, config, tensors)
        self.normalize = config["do_normalize"]

    @property
    def layers(self) -> nn.ModuleList:  # type: ignore[override]
        """The transformer's layers."""
        layers: nn.ModuleList = self.model.get_submodule(self.LAYERS)
        return layers

    @property
    def stored_module(self) -> nn.Module:
        model: nn.Module = self.model
        return model

    @staticmethod
    def timing(config: Mapping[str, Any]) -> tuple[float, int]:
        kernels, strides = config["conv_kernel"], config["conv_stride"]
        span = sum((kernel - 1) * math.prod(strides[:i]) for i, kernel in enumerate(kernels))
        return span / 2, math.prod(strides)

    @classmethod
    def lowest(
        cls, config: Mapping[str, Any], tensors: Mapping[str, Tensor], count: int
    ) -> tuple[dict[str, Any], dict[str, Tensor]]:
        dropped = tuple(f"{cls.LAYERS}.{x}." for x in range(count, config["num_hidden_layers"]))
        kept = {name: x for name, x in tensors.items() if not name.startswith(dropped)}
        return {**config, "num_hidden_layers": count}, kept

    def embedded(self, signals: Sequence[Tensor]) -> tuple[Tensor, list[int]]:
        """Embed each signal alone, because some convolutions normalize over all their input."""
        device = next(self.parameters()).device
        states = [self._embedded(self._scaled(send(signal, device))[None])[0] for signal in signals]
        return pad_sequence(states, True), [len(own) for own in states]

    def layer_runner(self, lengths: Sequence[int], device: torch.device) -> LayerRunner:
        padding = padding_of(lengths, device)
        if self.model.config.model_type != "wavlm":
            mask = _attention_mask(padding)
            return lambda layer, hidden: _first(layer(hidden, attention_mask=mask))
        if not self.layers:
            return lambda layer, hidden: hidden
        # WavLM's lowest layer holds the bias that all of them add for relative positions.
        size, length = padding.shape
        lowest: Any = self.layers[0]
        bias = lowest.attention.compute_bias(length, length).repeat(size, 1, 1)

        def run_wavlm(layer: nn.Module, hidden: Tensor) -> Tensor:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Support for mismatched")  # From within WavLM.
                return _first(layer(hidden, attention_mask=~padding, position_bias=bias))

        return run_wavlm

    def _scaled(self, signal: Tensor) -> Tensor:
        if not self.normalize:
            return signal
        return (signal - signal.mean()) / (signal.var(unbiased=False) + self.VARIANCE_FLOOR).sqrt()

    def _embedded(self, signal: Tensor) -> Tensor:
        """Return layer 0 of one signal [1, N], [1, S, width]."""
        model = self.model
        hidden = _first(model.feature_projection(model.feature_extractor(signal).mT))
        hidden = hidden + model.encoder.pos_conv_embed(hidden)
        return hidden if model.config.do_stable_layer_norm else model.encoder.layer_norm(hidden)


class Omnilingual(Wav2Vec2):
    """The encoder of Omnilingual ASR, which is a wav2vec2 with other names."""

    LAYERS = "layers"
    VARIANCE_FLOOR = 1e-5

    def _embedded(self, signal: Tensor) -> Tensor:
        hidden: Tensor = self.model.encode_positions(self.model.subsampling(signal[:, None]))
        return hidden


class W2vBert(Wav2Vec2):
    """w2v-BERT 2.0, whose conformer layers take pairs of frames of log mel spectra."""

    def __init__(self, config: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        super().__init__(config, tensors)
        self._spectra = hugging_face.w2v_bert_spectra()

    @staticmethod
    def timing(config: Mapping[str, Any]) -> tuple[float, int]:
        return 280, 320  # Two windows of 400 samples, 160 apart.

    def layer_runner(self, lengths: Sequence[int], device: torch.device) -> LayerRunner:
        padding = padding_of(lengths, device)
        masks = {"attention_mask": _attention_mask(padding), "conv_attention_mask": ~padding}
        positions = self.model.encoder.embed_positions

        def run(layer: nn.Module, hidden: Tensor) -> Tensor:
            relative = positions(hidden) if positions else None
            return _first(layer(hidden, relative_position_embeddings=relative, **masks))

        return run

    def _embedded(self, signal: Tensor) -> Tensor:
        spectra = send(self._spectra(signal[0].cpu()), signal.device)
        return _first(self.model.feature_projection(spectra))


def _attention_mask(padding: Tensor) -> Tensor:
    """Return what is added to attention's scores, [B, 1, S, S], so that it ignores padding."""
    mask = torch.where(padding, -math.inf, 0.0)
    return mask[:, None, None].expand(-1, 1, padding.shape[1], -1)


def _first(output: Any) -> Tensor:
    """Return a module's states, which some versions of transformers put first in a tuple."""
    states: Tensor = output[0] if isinstance(output, tuple) else output
    return states
