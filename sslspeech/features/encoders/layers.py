"""What every family of encoders has: an embedding of the audio, and a stack of layers on it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from sslspeech.runtime.devices import send

LayerRunner = Callable[[nn.Module, Tensor], Tensor]


class LayerStack(nn.Module, ABC):
    """An encoder's network. Layers count from 1, and layer 0 is the input of the first.

    A family is built from its config and its tensors, and has its `layers` as an attribute.
    """

    layers: nn.ModuleList

    @staticmethod
    @abstractmethod
    def timing(config: Mapping[str, Any]) -> tuple[float, int]:
        """Return the middle of the sound of the first state, and the stride, in samples."""

    @classmethod
    @abstractmethod
    def lowest(
        cls, config: Mapping[str, Any], tensors: Mapping[str, Tensor], count: int
    ) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Return the config and the tensors of only the lowest `count` layers."""

    @abstractmethod
    def embedded(self, signals: Sequence[Tensor]) -> tuple[Tensor, list[int]]:
        """Return layer 0 of signals at 16 kHz, [B, S, width], and each one's number of states."""

    @abstractmethod
    def layer_runner(self, lengths: Sequence[int], device: torch.device) -> LayerRunner:
        """Return a function that applies a layer to padded states of these lengths."""

    @property
    def output_norm(self) -> nn.Module:
        """The module that follows the top layer."""
        return nn.Identity()

    @property
    def stored_module(self) -> nn.Module:
        """The module whose state dict is the encoder's file."""
        return self

    def states(
        self,
        hidden: Tensor,
        lengths: Sequence[int],
        wanted: Collection[int],
        first: int = 0,
        run: LayerRunner | None = None,
    ) -> dict[int, Tensor]:
        """Return the padded states of the `wanted` layers, by number.

        Args:
            hidden: The states of the layer `first`, from which it goes on.
            run: Applies each layer, in place of `layer_runner`.
        """
        run = run or self.layer_runner(lengths, hidden.device)
        states = {first: hidden}
        for number in range(first + 1, max(wanted) + 1):
            hidden = run(self.layers[number - 1], hidden)
            if number in wanted:
                states[number] = self.output_norm(hidden) if number == len(self.layers) else hidden
        return {number: states[number] for number in wanted}


def padding_of(lengths: Sequence[int], device: torch.device) -> Tensor:
    """Return [B, longest length], which is true after each sequence's end."""
    return send(torch.arange(max(lengths)) >= torch.tensor(lengths)[:, None], device)
