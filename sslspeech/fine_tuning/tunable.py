"""An encoder's top layers and their head, as a module that gradients can train."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize
from torch.nn.utils.rnn import pad_sequence
from torch.utils.checkpoint import checkpoint

from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.models.tuned_encoder import StateHead, TunedEncoder
from sslspeech.runtime.devices import send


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
    """Takes the states of an encoder's frozen layers, and gives log posteriors of tied states.

    Args:
        front_end: Holds the encoder, which is copied.
        frozen_layers: How many of its lowest layers stay as they are.
        rank: Above 0, only low-rank updates of the other layers' matrices are trained.
        dropout: Of what each layer adds to its input.

    Attributes:
        checkpointing: Compute each layer again in the backward pass, to save memory.
    """

    def __init__(
        self,
        front_end: EncoderFrontEnd,
        head: StateHead,
        frozen_layers: int,
        rank: int = 0,
        dropout: float = 0.0,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.front_end, self.head, self.frozen_layers = front_end, head, frozen_layers
        self.dropout, self.checkpointing = dropout, False
        self.network = front_end.encoder.new_network().requires_grad_(False)
        generator = torch.Generator().manual_seed(seed)
        for layer in self._tuned_layers:
            layer.requires_grad_(not rank)
            for linear in [x for x in layer.modules() if rank and isinstance(x, nn.Linear)]:
                update = LowRankUpdate(linear.weight, rank, generator)
                parametrize.register_parametrization(linear, "weight", update)

    @property
    def _tuned_layers(self) -> list[nn.Module]:
        return list(self.network.layers)[self.frozen_layers :]

    def train(self, mode: bool = True) -> "TunableEncoder":
        """Switch its dropout. The network's own stays off, since it could not be seeded by row."""
        self.training = mode
        return self

    def forward(self, states: Sequence[Tensor], seeds: Sequence[int] = ()) -> Tensor:
        """Return log posteriors [chunks, 2 S, tied states] for each chunk's states [S, width].

        Args:
            seeds: For each chunk's dropout, which then does not depend on the rest of the batch.
        """
        return self.head(self.encoded(states, seeds))

    def encoded(self, states: Sequence[Tensor], seeds: Sequence[int] = ()) -> Tensor:
        """Return the top layer's padded states, [chunks, S, width]."""
        device, lengths = self.head.weight.device, [len(chunk) for chunk in states]
        hidden = send(pad_sequence(list(states), batch_first=True), device).float()
        audible = send(torch.arange(max(lengths)) < torch.tensor(lengths)[:, None], device)
        run = self.network.layer_runner(audible)
        is_dropping = self.training and self.dropout > 0
        generators = [torch.Generator(device).manual_seed(x) for x in seeds if is_dropping]
        for layer in self._tuned_layers:
            if self.checkpointing and torch.is_grad_enabled():
                output = checkpoint(run, layer, hidden, use_reentrant=False)
            else:
                output = run(layer, hidden)
            if generators:
                output = hidden + (output - hidden) * self._kept(hidden, lengths, generators)
            hidden = output
        normalized: Tensor = self.network.output_norm(hidden)
        return normalized

    def trained_state(self) -> dict[str, Tensor]:
        """Return the tensors that training changes, and the head's buffers."""
        trained = {name: x.detach() for name, x in self.named_parameters() if x.requires_grad}
        return trained | {f"head.{name}": x for name, x in self.head.named_buffers()}

    def as_scorer(self) -> TunedEncoder:
        """Return the encoder as it is now, with any low-rank updates added to their weights."""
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

    def _kept(
        self, hidden: Tensor, lengths: Sequence[int], generators: Sequence[torch.Generator]
    ) -> Tensor:
        """Draw a dropout mask, scaled so that its mean is 1."""
        draws = [
            torch.rand(length, hidden.shape[2], generator=generator, device=hidden.device)
            for length, generator in zip(lengths, generators, strict=True)
        ]
        return (pad_sequence(draws, batch_first=True) >= self.dropout) / (1 - self.dropout)
