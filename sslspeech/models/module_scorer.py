"""A user's own `nn.Module` as the scorer of an HMM's states."""

from collections.abc import Mapping
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from sslspeech.errors import InputError
from sslspeech.models.scorers import SpeechToScore, StateScorer
from sslspeech.models.storage import StoredModel
from sslspeech.runtime.devices import CPU, send
from sslspeech.runtime.user_classes import describe_module, rebuild_module

TRIAL_FRAMES = 100


class ModuleScorer(StateScorer):
    """Calls `module(features, lengths)` on the Gaussians' frames, for scores [B, T, states].

    Args:
        arguments: The keywords with which its class is called again when the model is loaded.
    """

    KIND = "module"

    def __init__(
        self, module: nn.Module, width: int, states: int, arguments: Mapping[str, Any]
    ) -> None:
        super().__init__()
        self.module, self.width, self.states = module, width, states
        self.description = describe_module(module, arguments)

    def check(self) -> None:
        """Refuse a module that does not give a score for each frame and state."""
        tensors = chain(self.module.parameters(), self.module.buffers())
        device = next((tensor.device for tensor in tensors), CPU)
        self.eval()
        frames = torch.zeros(1, TRIAL_FRAMES, self.width, device=device)
        self._scores(frames, torch.tensor([TRIAL_FRAMES]))

    def emissions(self, speech: SpeechToScore) -> Tensor:
        frames, lengths = speech.projected.frames, speech.projected.lengths
        is_padding = torch.arange(frames.shape[1]) >= lengths[:, None]
        frames = frames.masked_fill(send(is_padding, frames.device)[..., None], 0.0)
        return self._scores(frames, lengths)

    @torch.no_grad()
    def _scores(self, frames: Tensor, lengths: Tensor) -> Tensor:
        scores, wanted = self.module(frames, lengths), (*frames.shape[:2], self.states)
        if not isinstance(scores, Tensor) or scores.shape != wanted:
            given = list(scores.shape) if isinstance(scores, Tensor) else type(scores).__name__
            raise InputError(
                f"{self.description['class']} must score each frame and state: for features "
                f"{list(frames.shape)} it gave {given}, and not {list(wanted)}"
            )
        return scores.float()

    def stored(self) -> StoredModel:
        settings = {**self.description, "width": self.width, "states": self.states}
        return StoredModel(self.KIND, settings, dict(self.module.state_dict()))

    @classmethod
    def from_stored(cls, stored: StoredModel) -> "ModuleScorer":
        sizes = stored.settings["width"], stored.settings["states"]
        module = rebuild_module("scorer", stored.settings, stored.tensors, *sizes)
        return cls(module, *sizes, stored.settings["arguments"])
