"""Running a regime under a Lightning trainer."""

import logging
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import torch
from lightning import Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException

from sslspeech.data.rows import LabeledRows, TrainingSet
from sslspeech.errors import InputError
from sslspeech.estimation import ascent
from sslspeech.estimation.objectives import SETTINGS, Objective
from sslspeech.models.gmm import GMMBank
from sslspeech.training.gradient import GradientAscent
from sslspeech.training.reestimation import REGIMES
from sslspeech.training.regime import Regime


@dataclass
class LightningFitter:
    """Trains a copy of a bank with the regime that its objective calls for.

    Attributes:
        trainer: Arguments of `lightning.Trainer`.
        learning_rate: Train by gradient at this rate; None trains by EM or EBW.
    """

    trainer: Mapping[str, Any] = field(default_factory=dict)
    batch_size: int = ascent.DEFAULT_BATCH_SIZE
    tolerance: float = ascent.DEFAULT_TOLERANCE
    learning_rate: float | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        with _quiet_lightning():
            trainer = self._new_trainer()
        if trainer.world_size > 1:
            raise InputError("a classifier trains on one device; set trainer.devices=1")
        if not trainer.max_epochs or trainer.max_epochs < 1:
            raise InputError("trainer.max_epochs, the number of iterations, must be at least 1")
        if trainer.precision in ("16-true", "bf16-true"):
            raise InputError("Gaussians cannot be scored in 16 bits; leave trainer.precision unset")
        self._iterations, self._device = trainer.max_epochs, trainer.strategy.root_device

    def __call__(
        self,
        start: GMMBank,
        objective: Objective,
        data: TrainingSet,
        monitored: LabeledRows | None = None,
    ) -> ascent.Fit:
        regime = self._new_regime(deepcopy(start), objective, data, monitored)
        with _quiet_lightning():
            self._new_trainer().fit(regime)
        return regime.result

    def trial(self, start: GMMBank, objective: Objective, data: TrainingSet) -> ascent.Fit:
        """The same training, without a trainer's overhead or log where none is needed."""
        if self.learning_rate is not None:
            return self(start, objective, data)
        return ascent.fit(start, objective, data, self._iterations, self.tolerance, self._device)

    def _new_trainer(self) -> Trainer:
        arguments = {"max_epochs": ascent.DEFAULT_ITERATIONS, **self.trainer}
        if arguments.get("accelerator", "auto") == "auto":  # Not Apple's MPS: it has no float64.
            arguments["accelerator"] = "cuda" if torch.cuda.is_available() else "cpu"
        try:
            return Trainer(**arguments)
        except (MisconfigurationException, TypeError, ValueError) as error:
            raise InputError(f"trainer: {error}") from None

    def _new_regime(
        self, bank: GMMBank, objective: Objective, data: TrainingSet, monitored: LabeledRows | None
    ) -> Regime:
        options: dict[str, Any] = {
            "batch_size": self.batch_size,
            "tolerance": self.tolerance,
            "monitored": monitored,
        }
        if self.learning_rate is not None:
            return GradientAscent(
                bank, data, objective, learning_rate=self.learning_rate, seed=self.seed, **options
            )
        names = set(SETTINGS[objective.name]) - {"transductive"}
        options |= {name: getattr(objective, name) for name in names}
        return REGIMES[objective.name, objective.transductive](bank, data, **options)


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
