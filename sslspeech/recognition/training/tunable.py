"""An encoder's top layers and their head, as a module that gradients can train."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.utils.checkpoint import checkpoint

from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.encoders.layers import padding_of
from sslspeech.models.tuned_encoder import HALVES, StateHead, TunedEncoder
from sslspeech.recognition.training.encoder_batches import EncoderInput
from sslspeech.runtime.devices import send

TIME_MASK_STATES = 5  # The length of one mask.
CHANNEL_MASK_WIDTH = 16


@dataclass(frozen=True)
class Noise:
    """What is hidden from an encoder in training.

    Attributes:
        time_mask: The share of the frozen layers' states that are hidden.
        channel_mask: The share of their channels that are hidden.
        dropout: Of what each tuned layer adds to its input.
    """

    time_mask: float = 0.0
    channel_mask: float = 0.0
    dropout: float = 0.0


class LowRankUpdate(nn.Module):
    """Adds a product of two thin matrices to a weight, as LoRA does (Hu and others, 2021)."""

    def __init__(self, weight: Tensor, rank: int, generator: torch.Generator) -> None:
        super().__init__()
        outputs, inputs = weight.shape
        self.down = nn.Parameter(torch.randn(rank, inputs, generator=generator) * inputs**-0.5)
        self.up = nn.Parameter(torch.zeros(outputs, rank))

    def forward(self, weight: Tensor) -> Tensor:
        """Return the updated weight."""
        return weight + self.up @ self.down


class TunableEncoder(nn.Module):
    """Scores tied states from an `EncoderInput`. In training, each call draws new `Noise`.

    Args:
        front_end: Holds the encoder, whose `layers` the head takes.
        frozen_layers: How many of its lowest layers stay as they are.
        rank: Above 0, only low-rank updates of the other layers' matrices are trained.

    Attributes:
        frozen: The front end whose states it takes.
        layer_rate: The learning rate of the tuned layers, as a share of the head's.
        checkpointing: Compute each layer again in the backward pass, to save memory.
    """

    def __init__(
        self,
        front_end: EncoderFrontEnd,
        head: StateHead,
        frozen_layers: int,
        rank: int = 0,
        noise: Noise | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        encoder = front_end.encoder
        self.front_end, self.head, self.noise = front_end, head, noise or Noise()
        self.layer_rate, self.checkpointing = 0.1, False
        self._upper = [layer for layer in encoder.layers if layer > frozen_layers]
        lower = sorted({*encoder.layers, frozen_layers} - set(self._upper))
        self.frozen = replace(front_end, encoder=encoder.up_to(lower), at_hand={})
        # A CPU has the frozen states in its cache, so a head alone needs no copy of the encoder.
        is_needed = self._upper or encoder.device.type != "cpu"
        self.network: Any = None
        if is_needed:
            self.network = encoder.new_network().requires_grad_(False)
        generator = torch.Generator().manual_seed(seed)
        for layer in self.network.layers[frozen_layers:] if self._upper else ():
            layer.requires_grad_(not rank)
            for linear in [x for x in layer.modules() if rank and isinstance(x, nn.Linear)]:
                update = LowRankUpdate(linear.weight, rank, generator)
                parametrize.register_parametrization(linear, "weight", update)

    @property
    def is_tuned(self) -> bool:
        """Whether any of the encoder's layers are trained."""
        return bool(self._upper)

    def train(self, mode: bool = True) -> "TunableEncoder":
        """Switch its noise. The encoder's own dropout stays off, since families differ in it."""
        self.training = mode
        self.head.train(mode)
        return self

    def forward(self, features: EncoderInput, lengths: Tensor) -> Tensor:
        """Return each state's log posterior over its prior, [B, T, tied states]."""
        states, sizes = self.encoded(features)
        scores = self.head(states, sizes) - self.head.log_priors
        firsts = np.cumsum([0, *features.counts[:-1]])
        chunks = features.places[..., 0] + send(firsts, scores.device)[:, None]
        lasts = send(HALVES * np.array(sizes) - 1, scores.device)
        rows = chunks * scores.shape[1] + features.places[..., 1].minimum(lasts[chunks])
        return scores.flatten(0, 1).index_select(0, rows.flatten()).unflatten(0, rows.shape)

    def encoded(self, features: EncoderInput) -> tuple[Tensor, list[int]]:
        """Return the padded states that the head takes, [chunks, S, width], and their lengths."""
        frozen, sizes = self._frozen_states(features)
        if self.training:
            frozen = self._masked(frozen, sizes)
        if not self._upper:
            return frozen, sizes
        lower = self.frozen.encoder.layers
        states = dict(zip(lower, frozen.chunk(len(lower), 2), strict=True))
        run = self.network.layer_runner(sizes, frozen.device)

        def run_with_dropout(layer: nn.Module, hidden: Tensor) -> Tensor:
            if self.checkpointing and torch.is_grad_enabled():
                output: Tensor = checkpoint(run, layer, hidden, use_reentrant=False)
            else:
                output = run(layer, hidden)
            if not (self.training and self.noise.dropout):
                return output
            return hidden + nn.functional.dropout(output - hidden, self.noise.dropout)

        top = lower[-1]
        states |= self.network.states(states[top], sizes, self._upper, top, run_with_dropout)
        return torch.cat([states[layer] for layer in self.front_end.encoder.layers], 2), sizes

    def parameter_groups(self, rate: float) -> list[dict[str, Any]]:
        """Return the optimizer's groups, given the head's learning rate."""
        head = {"params": list(self.head.parameters()), "lr": rate}
        if not self._upper:
            return [head]
        tuned = [parameter for parameter in self.network.parameters() if parameter.requires_grad]
        return [{"params": tuned, "lr": self.layer_rate * rate}, head]

    def trained_state(self) -> dict[str, Tensor]:
        """Return the tensors that training changes, and the head's buffers."""
        trained = {name: x.detach() for name, x in self.named_parameters() if x.requires_grad}
        return trained | {f"head.{name}": x for name, x in self.head.named_buffers()}

    def as_scorer(self) -> TunedEncoder:
        """Return the encoder as it is now, with any low-rank updates added to their weights."""
        if not self._upper:
            return TunedEncoder(self.front_end, deepcopy(self.head))
        stored = self.network.stored_module
        adapted: dict[str, Any] = {
            f"{name}.weight": module.weight
            for name, module in stored.named_modules()
            if isinstance(module, nn.Linear) and parametrize.is_parametrized(module)
        }
        trained = {name: x for name, x in stored.named_parameters() if x.requires_grad}
        encoder = self.front_end.encoder.with_weights(adapted or trained)
        return TunedEncoder(
            replace(self.front_end, encoder=encoder, at_hand={}), deepcopy(self.head)
        )

    @torch.no_grad()
    def _frozen_states(self, features: EncoderInput) -> tuple[Tensor, list[int]]:
        if features.chunks.dim() == 3:
            return features.chunks.float(), features.sizes
        signals = [x[:size] for x, size in zip(features.chunks, features.sizes, strict=True)]
        hidden, sizes = self.network.embedded(signals)
        states = self.network.states(hidden, sizes, self.frozen.encoder.layers)
        return torch.cat(list(states.values()), 2).float(), sizes

    def _masked(self, states: Tensor, sizes: Sequence[int]) -> Tensor:
        """Replace spans of time and of channels by the chunk's mean, as SpecAugment does."""
        count, length, width = states.shape
        times = _spans(count, length, TIME_MASK_STATES, self.noise.time_mask, states.device)
        channels = _spans(count, width, CHANNEL_MASK_WIDTH, self.noise.channel_mask, states.device)
        is_heard = (~padding_of(sizes, states.device)).float()
        means = (is_heard / is_heard.sum(1, True))[:, None] @ states
        return torch.where(times[:, :, None] | channels[:, None], means.float(), states)


def _spans(count: int, length: int, span: int, share: float, device: torch.device) -> Tensor:
    """Return flags [count, length], of which `share` are true, in runs of at least `span`."""
    starts = torch.rand(count, length + span - 1, device=device) < 1 - (1 - share) ** (1 / span)
    return starts.unfold(1, span, 1).any(2)
