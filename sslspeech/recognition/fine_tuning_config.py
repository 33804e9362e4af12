"""The `fine_tune` config, and what its `auto` values mean for an encoder and a device."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import torch
from pydantic import Field

from sslspeech.errors import InputError
from sslspeech.runtime.typed_config import (
    ONE_OR_MORE,
    Count,
    Natural,
    NonNegative,
    OrAuto,
)

# So the time to train grows as the root of the speech. These are batches of `RANK_SECONDS`.
STEPS_PER_ROOT_MINUTE = 300
# Shares of those steps.
AGAIN = 0.5  # For an encoder that was tuned before its corpus grew.
IN_A_ROUND = 0.3  # For one that goes on to untranscribed speech.
RANK_SECONDS = 16.0
AUTO_GAUSSIAN_WEIGHTS = (0.0, 0.2, 0.4)
LARGE_WIDTH = 1024
USUAL_TUNED_LAYERS = 2
USUAL_SPEEDS = (0.9, 1.0, 1.1)
# The layers that each kind of head takes, as shares of the encoder's depth.
HEAD_DEPTHS = {"linear": (2 / 3,), "convolutional": (15 / 32, 18 / 32, 21 / 32, 24 / 32)}

HiddenShare = Annotated[float, Field(ge=0, le=0.9)]


@dataclass(frozen=True, kw_only=True)
class FineTuning:
    """The keys of `configs/fine_tune/default.yaml`. None stands for `auto`."""

    layer: Annotated[tuple[OrAuto[Count], ...], ONE_OR_MORE]
    head: OrAuto[Literal["linear", "convolutional"]]
    tuned_layers: OrAuto[Natural | Literal["all"]]
    rank: Natural
    steps: OrAuto[Count]
    batch_seconds: OrAuto[Annotated[float, Field(ge=1)]]
    learning_rate: OrAuto[Annotated[float, Field(ge=0, le=1)]]
    checkpointing: OrAuto[bool]
    speeds: Annotated[tuple[OrAuto[Annotated[float, Field(ge=0.5, le=2)]], ...], ONE_OR_MORE]
    time_mask: HiddenShare
    channel_mask: HiddenShare
    dropout: HiddenShare
    cross_entropy: NonNegative
    acoustic_scale: Annotated[float, Field(ge=0.01, le=1)]
    denominator_order: Annotated[int, Field(ge=2)]
    encoder_weight: Annotated[float, Field(ge=0.01)]
    gaussian_weight: OrAuto[NonNegative]
    learn_words: bool

    def __post_init__(self) -> None:
        if not self.speeds:
            raise InputError("fine_tune.speeds needs at least one speed")

    @property
    def gaussian_weights(self) -> tuple[float, ...]:
        """The Gaussians' weights that the development speech chooses among."""
        return AUTO_GAUSSIAN_WEIGHTS if self.gaussian_weight is None else (self.gaussian_weight,)

    def suited_to(self, width: int, device: torch.device) -> "FineTuning":
        """Return the settings with `auto` decided, for an encoder of this width on this device."""
        is_large, on_cpu = width >= LARGE_WIDTH, device.type == "cpu"
        tuned = self.tuned_layers
        if tuned is None:
            tuned = 0 if is_large and on_cpu else USUAL_TUNED_LAYERS
        # A CPU encodes the speech once more for each speed.
        speeds = (1.0,) if on_cpu and (is_large or not tuned) else USUAL_SPEEDS
        saves_memory = is_large and not on_cpu
        return replace(
            self,
            tuned_layers=tuned,
            head=self.head or ("convolutional" if is_large or not tuned else "linear"),
            speeds=tuple(filter(None, self.speeds)) or speeds,
            checkpointing=saves_memory if self.checkpointing is None else self.checkpointing,
        )

    def frozen_of(self, layers: int) -> int:
        """Return how many of an encoder's layers stay as they are."""
        return 0 if self.tuned_layers == "all" else max(0, layers - (self.tuned_layers or 0))

    def rank_seconds(self, ranks: int) -> float:
        """Return the speech in one rank's batch."""
        return self.batch_seconds / ranks if self.batch_seconds else RANK_SECONDS

    def steps_for(self, seconds: float, ranks: int = 1, share: float = 1.0) -> int:
        """Return each rank's number of steps, for so much speech of both kinds."""
        batches = share * STEPS_PER_ROOT_MINUTE * math.sqrt(seconds / 60)
        return self.steps or math.ceil(batches * RANK_SECONDS / self.rank_seconds(ranks) / ranks)
