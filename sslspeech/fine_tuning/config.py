"""The config of `fine_tune`."""

import math
from dataclasses import dataclass
from typing import Annotated

from sslspeech.errors import InputError
from sslspeech.estimation.objectives import Objective
from sslspeech.recognition.config import SpeechConfig
from sslspeech.runtime.typed_config import (
    Bounds,
    Count,
    Natural,
    NoneFor,
    NonNegative,
    OrAuto,
    checked_value,
)
from sslspeech.training.run_config import StudyConfig

STEPS_PER_ROOT_MINUTE = 300  # So the time to train grows as the root of the transcribed speech.
AUTO_GAUSSIAN_WEIGHTS = (0.0, 0.2, 0.4)
USUAL_ALPHA = 1.0

HiddenShare = Annotated[float, Bounds(0, 0.9)]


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


@dataclass(frozen=True, kw_only=True)
class FineTuning:
    """The keys of `configs/fine_tune/default.yaml`. None stands for `auto`, or for `all` layers."""

    layer: OrAuto[Count]
    tuned_layers: Annotated[Count | None, NoneFor("all")]
    rank: Natural
    steps: OrAuto[Count]
    batch_seconds: Annotated[float, Bounds(1)]
    learning_rate: OrAuto[Annotated[float, Bounds(0, 1)]]
    checkpointing: OrAuto[bool]
    speeds: tuple[Annotated[float, Bounds(0.5, 2)], ...]
    time_mask: HiddenShare
    channel_mask: HiddenShare
    dropout: HiddenShare
    cross_entropy: NonNegative
    acoustic_scale: Annotated[float, Bounds(0.01, 1)]
    denominator_order: Annotated[int, Bounds(2)]
    encoder_weight: Annotated[float, Bounds(0.01)]
    gaussian_weight: OrAuto[NonNegative]

    def __post_init__(self) -> None:
        if not self.speeds:
            raise InputError("fine_tune.speeds needs at least one speed")

    @property
    def augmentation(self) -> Augmentation:
        """How the speech is varied in training."""
        return Augmentation(self.speeds, self.time_mask, self.channel_mask)

    @property
    def gaussian_weights(self) -> tuple[float, ...]:
        """The Gaussians' weights that the development speech chooses among."""
        return AUTO_GAUSSIAN_WEIGHTS if self.gaussian_weight is None else (self.gaussian_weight,)

    def frozen_of(self, layers: int) -> int:
        """Return how many of an encoder's layers stay as they are."""
        return max(0, layers - (self.tuned_layers or layers))

    def steps_for(self, seconds: float) -> int:
        """Return the number of batches to train on, for so much transcribed speech."""
        return self.steps or math.ceil(STEPS_PER_ROOT_MINUTE * math.sqrt(seconds / 60))


@dataclass(frozen=True, kw_only=True)
class StartConfig(StudyConfig):
    """The keys of `configs/study/fine_tuning.yaml`."""

    start_epochs: Count


@dataclass(frozen=True, kw_only=True)
class FineTuningConfig(SpeechConfig):
    """The config of `fine_tune`."""

    fine_tune: FineTuning
    study: StartConfig

    def __post_init__(self) -> None:
        if self.regime:
            raise InputError("fine_tune takes no regime; its own keys are such as fine_tune.steps")
        super().__post_init__()
        objective, open_values = self.objective
        if objective.name not in ("mle", "mmi", "hybrid") or objective.tau:
            raise InputError("fine_tune takes objective=mle, mmi or hybrid, without objective.tau")
        if objective.weights[:2] != Objective(objective.name).weights[:2]:
            raise InputError("in fine_tune, an objective may reweight only untranscribed speech")
        if open_values.get("alpha", "auto") != "auto":
            raise InputError("fine_tune takes one objective.alpha; sweep several with -m")
        if self.model.has_network or self.model.perturb or self.data.boundaries:
            raise InputError(
                "fine_tune takes none of model.network, model.perturb, data.boundaries"
            )
        if not self.features.is_encoder:
            raise InputError(
                "fine_tune needs features=whisper, or features=encoder with features.model"
            )
        if len(self.data.labeled_gender or ()) > 1:
            raise InputError("fine_tune takes one data.labeled_gender")
        checked_value(Count, self.trainer.get("max_epochs"), "trainer.max_epochs")

    @property
    def alpha(self) -> float | None:
        """The weight of the untranscribed speech, or None if the objective takes none."""
        objective, open_values = self.objective
        if not objective.takes("alpha"):
            return None
        if "alpha" in open_values:
            objective = objective.with_alpha(USUAL_ALPHA)
        return objective.weights.unlabeled
