"""A user's own `nn.Module` as the front end."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from sslspeech.errors import InputError
from sslspeech.runtime.user_classes import describe_module, rebuild_module

# The number of frames may differ from what `hop` gives by so many, and by a fiftieth more.
FRAMES_OFF = 10


@dataclass(frozen=True, eq=False)
class ModuleFrontEnd:
    """Calls `module` on the samples [N] of each utterance, for frames [T, F] that are `hop` apart.

    Its frames are never cached, since nothing would tell that the module's code has changed.
    """

    name: ClassVar[str] = "module"
    loudness_column: ClassVar[None] = None

    module: nn.Module
    sample_rate: int
    hop: float
    arguments: Mapping[str, Any] = field(default_factory=dict)

    @property
    def frame_rate(self) -> float:
        """Frames per second."""
        return 1 / self.hop

    @torch.no_grad()
    def __call__(self, samples: Tensor) -> Tensor:
        frames = self.module(samples)
        expected = len(samples) / self.sample_rate / self.hop
        if frames.dim() != 2 or abs(len(frames) - expected) > FRAMES_OFF + expected / 50:
            raise InputError(
                f"{type(self.module).__name__} gave {list(frames.shape)} for {len(samples)} "
                f"samples; features.hop={self.hop:g} calls for [{expected:.0f}, features]"
            )
        if not len(frames) or not frames.isfinite().all():
            raise InputError(f"{type(self.module).__name__} gave no finite frames")
        return frames.float().cpu().contiguous()

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor], dict[str, bytes]]:
        """Return it as JSON values and tensors. It needs no further file."""
        settings = {"name": self.name, "sample_rate": self.sample_rate, "hop": self.hop}
        settings |= describe_module(self.module, self.arguments)
        return settings, {f"module.{key}": x for key, x in self.module.state_dict().items()}, {}

    @classmethod
    def from_stored(
        cls, settings: Mapping[str, Any], tensors: Mapping[str, Tensor]
    ) -> "ModuleFrontEnd":
        """Rebuild what `stored` returned, with the class that the caller has supplied."""
        own = {key: x for key, x in tensors.items() if key.startswith("module.")}
        state = {key.removeprefix("module."): x for key, x in own.items()}
        module = rebuild_module("front_end", settings, state)
        return cls(module, settings["sample_rate"], settings["hop"], settings["arguments"])
