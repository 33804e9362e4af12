"""The lower layers of wav2vec2 (XLS-R and MMS too), HuBERT and WavLM, run by transformers."""

import math
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from sslspeech.features.encoders.hugging_face import load_model


class Wav2Vec2(nn.Module):
    """Call it on signals at 16 kHz to get the states of the layers `outputs`, [T, width]."""

    def __init__(
        self, config: Mapping[str, Any], tensors: Mapping[str, Tensor], outputs: Sequence[int]
    ) -> None:
        super().__init__()
        self.model, self.normalize = load_model(None, config, tensors), config["do_normalize"]
        if self.model.config.do_stable_layer_norm:  # This one follows the top layer.
            self.model.encoder.layer_norm = nn.Identity()
        self._thread = threading.local()
        for number in outputs[:-1]:
            self.model.encoder.layers[number - 1].register_forward_hook(self._keep)

    def _keep(self, layer: nn.Module, inputs: object, output: Any) -> None:
        self._thread.lower.append(_first(output))

    @staticmethod
    def timing(config: Mapping[str, Any]) -> tuple[float, int]:
        """In samples, the middle of the sound that the first state stands for, and the stride."""
        kernels, strides = config["conv_kernel"], config["conv_stride"]
        span = sum((kernel - 1) * math.prod(strides[:i]) for i, kernel in enumerate(kernels))
        return span / 2, math.prod(strides)

    def forward(self, signals: Sequence[Tensor]) -> list[Tensor]:
        """The convolutions take each signal alone, because some normalize over all their input."""
        if len(signals) > 1 and getattr(self.model.config, "conv_pos_batch_norm", False):
            return [self([signal])[0] for signal in signals]  # Its padding would not stay zero.
        device = next(self.parameters()).device
        convolved = [self._convolved(signal.to(device)) for signal in signals]
        lengths = [len(own) for own in convolved]
        hidden = self.model.feature_projection(pad_sequence(convolved, True))
        mask = (torch.arange(max(lengths)) < torch.tensor(lengths)[:, None]).to(device)
        self._thread.lower = lower = list[Tensor]()
        hidden = self.model.encoder(_first(hidden), mask)[0]
        hidden = torch.cat([*lower, hidden], 2)
        return [own[:length] for own, length in zip(hidden, lengths, strict=True)]

    @property
    def layers(self) -> nn.ModuleList:
        """The transformer's layers."""
        layers: nn.ModuleList = self.model.encoder.layers
        return layers

    @property
    def output_norm(self) -> nn.Module:
        """What follows the top layer."""
        return nn.Identity()

    def layer_runner(self, audible: Tensor) -> Callable[[nn.Module, Tensor], Tensor]:
        """Return a function that applies a layer. `audible` [B, T] is false on padding."""
        size, length = audible.shape
        if self.model.config.model_type != "wavlm":
            mask = torch.where(audible, 0.0, -math.inf)[:, None, None].expand(-1, 1, length, -1)
            return lambda layer, hidden: _first(layer(hidden, attention_mask=mask))
        # WavLM's lowest layer holds the bias that all of them add for relative positions.
        bias = (
            self.model.encoder.layers[0].attention.compute_bias(length, length).repeat(size, 1, 1)
        )

        def run_wavlm(layer: nn.Module, hidden: Tensor) -> Tensor:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Support for mismatched")  # From within WavLM.
                return _first(layer(hidden, attention_mask=audible, position_bias=bias))

        return run_wavlm

    @property
    def stored_module(self) -> nn.Module:
        """The module whose state dict is the encoder's file."""
        model: nn.Module = self.model
        return model

    @staticmethod
    def lowest(
        config: Mapping[str, Any], tensors: Mapping[str, Tensor], count: int
    ) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Return the config and the tensors of only the lowest `count` layers."""
        dropped = tuple(f"encoder.layers.{x}." for x in range(count, config["num_hidden_layers"]))
        kept = {name: x for name, x in tensors.items() if not name.startswith(dropped)}
        return {**config, "num_hidden_layers": count}, kept

    def _convolved(self, signal: Tensor) -> Tensor:
        if self.normalize:
            signal = (signal - signal.mean()) / (signal.var(unbiased=False) + 1e-7).sqrt()
        convolved: Tensor = self.model.feature_extractor(signal[None])[0].T
        return convolved


def _first(output: Any) -> Tensor:
    """Return a module's states, which some versions of transformers put first in a tuple."""
    states: Tensor = output[0] if isinstance(output, tuple) else output
    return states
