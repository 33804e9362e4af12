"""The lower layers of Whisper's encoder, on audio of any length up to its 30 seconds.

transformers' own forward pass pads every input to 30 s. This one uses only as many positions as
the audio has. It needs only torch, so a saved model runs without transformers.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.utils.rnn import pad_sequence

from sslspeech.errors import InputError
from sslspeech.features.encoders.layers import LayerRunner, LayerStack, padding_of
from sslspeech.runtime.devices import send

FFT_SIZE, MEL_HOP = 400, 160
DYNAMIC_RANGE = 8.0  # In powers of ten.
FEW_ROWS = 200  # Too few to repay oneDNN for reordering the weights, which it does in every call.


class Layer(nn.Module):
    """One transformer layer, with the names that its weights have in transformers."""

    def __init__(self, width: int, heads: int, inner: int) -> None:
        super().__init__()
        self.heads = heads
        self.self_attn_layer_norm, self.final_layer_norm = nn.LayerNorm(width), nn.LayerNorm(width)
        self.qkv_proj, self.out_proj = nn.Linear(width, 3 * width), nn.Linear(width, width)
        self.fc1, self.fc2 = nn.Linear(width, inner), nn.Linear(inner, width)

    def forward(self, hidden: Tensor, audible: Tensor | None) -> Tensor:
        """[B, T, width] in and out. `audible` [B, 1, 1, T] is false on padding."""
        projected = _linear(self.qkv_proj, self.self_attn_layer_norm(hidden))
        queries, keys, values = projected.unflatten(2, (3, self.heads, -1)).permute(2, 0, 3, 1, 4)
        attended = _attention(queries, keys, values, audible)
        hidden = hidden + _linear(self.out_proj, attended.transpose(1, 2).flatten(2))
        inner = functional.gelu(_linear(self.fc1, self.final_layer_norm(hidden)))
        return hidden + _linear(self.fc2, inner)


def _attention(queries: Tensor, keys: Tensor, values: Tensor, audible: Tensor | None) -> Tensor:
    """Attend, and on a CPU always in float32, for which its kernel is faster than for bfloat16."""
    if queries.device.type != "cpu":
        return functional.scaled_dot_product_attention(queries, keys, values, audible)
    with torch.autocast("cpu", enabled=False):
        exact = queries.float(), keys.float(), values.float()
        return functional.scaled_dot_product_attention(*exact, audible)


def _linear(layer: nn.Module, inputs: Tensor) -> Tensor:
    """Apply a linear layer, on a CPU as a convolution: oneDNN is faster than MKL on AMD's."""
    is_exact_on_cpu = inputs.device.type == "cpu" and not torch.is_autocast_enabled("cpu")
    is_worth_it = is_exact_on_cpu and inputs.shape[:-1].numel() >= FEW_ROWS
    if not (is_worth_it and isinstance(layer, nn.Linear)):
        outputs: Tensor = layer(inputs)
        return outputs
    image, kernel = inputs[:, None].permute(0, 3, 1, 2), layer.weight[..., None, None]
    # Dilation does nothing to a kernel of one tap, but a single thread uses oneDNN only with it.
    return functional.conv2d(image, kernel, layer.bias, dilation=2)[:, :, 0].mT


class Whisper(LayerStack):
    """Whisper's two convolutions over log mel spectra, and its transformer layers."""

    mel_filters: Tensor
    positions: Tensor

    def __init__(self, config: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> None:
        super().__init__()
        width, bands, _ = tensors["conv1.weight"].shape
        inner = [len(tensors[f"layers.{index}.fc1.bias"]) for index in range(config["layers"])]
        with torch.device("meta"):
            self.conv1 = nn.Conv1d(bands, width, 3, padding=1)
            self.conv2 = nn.Conv1d(width, width, 3, stride=2, padding=1)
            self.layers = nn.ModuleList(Layer(width, config["heads"], size) for size in inner)
        self.layer_norm = nn.LayerNorm(width) if "layer_norm.bias" in tensors else nn.Identity()
        for name in ("mel_filters", "positions"):
            self.register_buffer(name, torch.empty(tensors[name].shape))
        self.load_state_dict(tensors, assign=True)  # `to_empty` would first import sympy.

    @staticmethod
    def timing(config: Mapping[str, Any]) -> tuple[float, int]:
        """In samples, the middle of the sound that the first state stands for, and the stride.

        That is half a stride later than the middle of what the convolutions read. Phone
        boundaries show it, and Whisper's own timestamps count in the same way.
        """
        return MEL_HOP, 2 * MEL_HOP

    def embedded(self, signals: Sequence[Tensor]) -> tuple[Tensor, list[int]]:
        with torch.autocast(self.positions.device.type, enabled=False):  # Powers span too much.
            mels, lengths = self._log_mels(signals)
        padding = padding_of(lengths, mels.device)
        hidden = functional.gelu(self.conv1(mels)).masked_fill(padding[:, None], 0)
        hidden = functional.gelu(self.conv2(hidden)).mT
        hidden = (hidden + self.positions[: hidden.shape[1]]).contiguous()
        return hidden, [(length + 1) // 2 for length in lengths]

    @property
    def output_norm(self) -> nn.Module:
        return self.layer_norm

    def layer_runner(self, lengths: Sequence[int], device: torch.device) -> LayerRunner:
        is_padded = min(lengths) < max(lengths)
        audible = ~padding_of(lengths, device)[:, None, None] if is_padded else None
        return lambda layer, hidden: layer(hidden, audible)

    @classmethod
    def lowest(
        cls, config: Mapping[str, Any], tensors: Mapping[str, Tensor], count: int
    ) -> tuple[dict[str, Any], dict[str, Tensor]]:
        dropped = tuple(f"layers.{index}." for index in range(count, config["layers"]))
        dropped += ("layer_norm.",) if dropped else ()
        kept = {name: x for name, x in tensors.items() if not name.startswith(dropped)}
        return {**config, "layers": count}, kept

    def _log_mels(self, signals: Sequence[Tensor]) -> tuple[Tensor, list[int]]:
        """[B, bands, T] with zeros as padding, and each signal's number of frames."""
        device, lengths = self.positions.device, [len(x) // MEL_HOP for x in signals]
        mirrored = [functional.pad(x[None], [FFT_SIZE // 2] * 2, "reflect")[0] for x in signals]
        frames = send(pad_sequence(mirrored, True), device).unfold(1, FFT_SIZE, MEL_HOP)[:, :-1]
        spectra = torch.fft.rfft(frames * torch.hann_window(FFT_SIZE, device=device))
        power = torch.view_as_real(spectra).square().sum(3) @ self.mel_filters
        padding = padding_of(lengths, device)[..., None]
        logs = power.masked_fill(padding, 0).clamp(min=1e-10).log10()
        logs = logs.maximum(logs.amax((1, 2), keepdim=True) - DYNAMIC_RANGE)
        return (logs / 4 + 1).masked_fill(padding, 0).mT, lengths


def convert(
    encoder: Any, mel_filters: Tensor, is_top: bool
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The arguments of `Whisper`, from transformers' `WhisperEncoder`.

    As in transformers' hidden states, only the model's top layer gets the final normalization.
    """
    theirs, config = encoder.state_dict(), encoder.config
    if config.activation_function != "gelu":
        raise InputError(f"a Whisper encoder must use gelu, not {config.activation_function}")
    tensors = {
        name.replace("self_attn.out_proj", "out_proj"): tensor for name, tensor in theirs.items()
    }
    tensors |= {"mel_filters": mel_filters, "positions": tensors.pop("embed_positions.weight")}
    if not is_top:
        del tensors["layer_norm.weight"], tensors["layer_norm.bias"]
    for layer in (f"layers.{index}" for index in range(len(encoder.layers))):
        tensors[f"{layer}.self_attn.k_proj.bias"] = torch.zeros(config.d_model)  # Keys have none.
        for kind in ("weight", "bias"):
            parts = [tensors.pop(f"{layer}.self_attn.{x}_proj.{kind}") for x in "qkv"]
            tensors[f"{layer}.qkv_proj.{kind}"] = torch.cat(parts)
    sizes = {"layers": len(encoder.layers), "heads": config.encoder_attention_heads}
    return {"model_type": "whisper", **sizes}, tensors
