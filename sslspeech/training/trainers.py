"""Lightning trainers, set up for training in closed form."""

import logging
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException

from sslspeech.errors import InputError
from sslspeech.estimation.adaptation import SPEAKERS_AT_ONCE
from sslspeech.estimation.ascent import DEFAULT_ITERATIONS
from sslspeech.features.batches import FeatureSet


class ClosedFormStep(torch.optim.Optimizer):
    """Runs an update as an optimizer step, which Lightning needs to count and to checkpoint."""

    def __init__(self, module: torch.nn.Module) -> None:
        super().__init__(module.parameters(), {})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return closure() if closure else None


class SpeakerGroups:
    """A loader of subsets that hold whole speakers, for steps that adapt to each. Never empty."""

    def __init__(self, features: FeatureSet) -> None:
        self._groups = list(features.by_speakers(SPEAKERS_AT_ONCE)) or [features]

    def __len__(self) -> int:
        return len(self._groups)

    def __iter__(self) -> Iterator[FeatureSet]:
        return iter(self._groups)


class Rounds(LightningModule):
    """A regime whose batches are `SpeakerGroups` to decode, and whose step trains a whole model."""

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False

    def transfer_batch_to_device(
        self, batch: FeatureSet, device: torch.device, _: int
    ) -> FeatureSet:
        return batch


def new_trainer(settings: Mapping[str, Any]) -> Trainer:
    """A trainer with these arguments, or an error that says why they cannot be used."""
    arguments = {"max_epochs": DEFAULT_ITERATIONS, **settings}
    if arguments.get("accelerator", "auto") == "auto":  # Not Apple's MPS: it has no float64.
        arguments["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        with _quiet_lightning():
            trainer = Trainer(**arguments)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: {error}") from None
    if trainer.world_size > 1:
        raise InputError("training uses one device; set trainer.devices=1")
    if not trainer.max_epochs or trainer.max_epochs < 1:
        raise InputError("trainer.max_epochs, the number of iterations, must be at least 1")
    if trainer.precision != "32-true" and "mixed" not in trainer.precision:
        raise InputError("the models choose their own precision; leave trainer.precision unset")
    return trainer


def run_trainer(settings: Mapping[str, Any], module: LightningModule) -> None:
    """Fit `module` with a new trainer."""
    with _quiet_lightning():
        new_trainer(settings).fit(module)


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide the banner and advice that Lightning would print for each of hundreds of fits."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
