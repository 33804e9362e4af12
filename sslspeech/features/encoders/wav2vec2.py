"""The lower layers of wav2vec2 (XLS-R and MMS too), HuBERT and WavLM, run by transformers."""

import math
import threading
from collections.abc import Mapping, Sequence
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
        self._thread.lower.append(output[0] if isinstance(output, tuple) else output)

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
        hidden = self.model.encoder(hidden[0] if isinstance(hidden, tuple) else hidden, mask)[0]
        hidden = torch.cat([*lower, hidden], 2)
        return [own[:length] for own, length in zip(hidden, lengths, strict=True)]

    def _convolved(self, signal: Tensor) -> Tensor:
        if self.normalize:
            signal = (signal - signal.mean()) / (signal.var(unbiased=False) + 1e-7).sqrt()
        convolved: Tensor = self.model.feature_extractor(signal[None])[0].T
        return convolved
