"""The `fine_tune` config, checked and converted."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sslspeech.errors import InputError
from sslspeech.runtime.settings import AUTO, number, whole_number

STEPS_PER_ROOT_MINUTE = 300  # So the time to train grows as the root of the transcribed speech.
AUTO_GAUSSIAN_WEIGHTS = (0.0, 0.2, 0.4)


@dataclass(frozen=True)
class Augmentation:
    """How the speech is varied in training.

    Attributes:
        speeds: Each utterance is heard at one of these, drawn anew each time.
        time_mask: The share of the frozen layers' states that are hidden.
        channel_mask: The share of their channels that are hidden.
    """

    speeds: tuple[float, ...] = (1.0,)
    time_mask: float = 0.0
    channel_mask: float = 0.0


@dataclass(frozen=True)
class FineTuning:
    """The keys of `configs/fine_tune/default.yaml`. None stands for `auto`, or for `all` layers."""

    layer: int | None
    tuned_layers: int | None
    rank: int
    steps: int | None
    batch_seconds: float
    learning_rate: float | None
    dropout: float
    augmentation: Augmentation
    cross_entropy: float
    acoustic_scale: float
    denominator_order: int
    checkpointing: bool | None
    encoder_weight: float
    gaussian_weights: tuple[float, ...]

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "FineTuning":
        """Check the `fine_tune` group."""
        if config["checkpointing"] not in (AUTO, True, False):
            raise InputError("fine_tune.checkpointing must be auto, true or false")
        speeds = config["speeds"] if isinstance(config["speeds"], list) else [config["speeds"]]
        if not speeds:
            raise InputError("fine_tune.speeds needs at least one speed")

        def within(key: str, least: float, most: float = math.inf) -> float:
            return _within(key, config[key], least, most)

        def whole(key: str, unless: str) -> int | None:
            return None if config[key] == unless else whole_number(f"fine_tune.{key}", config[key])

        return cls(
            layer=whole("layer", unless=AUTO),
            tuned_layers=whole("tuned_layers", unless="all"),
            rank=whole_number("fine_tune.rank", config["rank"], 0),
            steps=whole("steps", unless=AUTO),
            batch_seconds=within("batch_seconds", 1),
            learning_rate=None
            if config["learning_rate"] == AUTO
            else within("learning_rate", 0, 1),
            dropout=within("dropout", 0, 0.9),
            augmentation=Augmentation(
                tuple(_within("speeds", speed, 0.5, 2) for speed in speeds),
                within("time_mask", 0, 0.9),
                within("channel_mask", 0, 0.9),
            ),
            cross_entropy=within("cross_entropy", 0),
            acoustic_scale=within("acoustic_scale", 0.01, 1),
            denominator_order=whole_number(
                "fine_tune.denominator_order", config["denominator_order"], 2
            ),
            checkpointing=None if config["checkpointing"] == AUTO else config["checkpointing"],
            encoder_weight=within("encoder_weight", 0.01),
            gaussian_weights=AUTO_GAUSSIAN_WEIGHTS
            if config["gaussian_weight"] == AUTO
            else (within("gaussian_weight", 0),),
        )

    def frozen_of(self, layers: int) -> int:
        """Return how many of an encoder's layers stay as they are."""
        return max(0, layers - (self.tuned_layers or layers))

    def steps_for(self, seconds: float) -> int:
        """Return the number of batches to train on, for so much transcribed speech."""
        return self.steps or math.ceil(STEPS_PER_ROOT_MINUTE * math.sqrt(seconds / 60))


def _within(key: str, value: object, least: float, most: float) -> float:
    checked = number(f"fine_tune.{key}", value)
    if not least <= checked <= most:
        bounds = f"at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise InputError(f"fine_tune.{key} must be {bounds}, not {checked:g}")
    return checked
