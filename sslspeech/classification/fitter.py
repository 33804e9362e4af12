"""Running a regime under a Lightning trainer."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from sslspeech.classification.regimes.base import ClassifierRegime
from sslspeech.classification.regimes.gradient import GradientAscent
from sslspeech.classification.regimes.reestimation import REGIMES
from sslspeech.data.tables.rows import LabeledRows, TrainingSet
from sslspeech.estimation import ascent
from sslspeech.estimation.objectives import Objective
from sslspeech.models.gmm import GMMBank
from sslspeech.training.trainers import new_trainer, run_trainer


@dataclass
class LightningFitter:
    """A fitter that trains a copy of a bank with the regime that its objective calls for.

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
        trainer = new_trainer(self.trainer)
        self._iterations = trainer.max_epochs or 1
        self.device = trainer.strategy.root_device

    def __call__(
        self,
        start: GMMBank,
        objective: Objective,
        data: TrainingSet,
        monitored: LabeledRows | None = None,
    ) -> ascent.Fit:
        regime = self._new_regime(deepcopy(start), objective, data, monitored)
        run_trainer(self.trainer, regime, objective.describe())
        return regime.result

    def trial(self, start: GMMBank, objective: Objective, data: TrainingSet) -> ascent.Fit:
        """Train as a call does, but without a trainer's overhead or log unless by gradient."""
        if self.learning_rate is not None:
            return self(start, objective, data)
        return ascent.fit(start, objective, data, self._iterations, self.tolerance, self.device)

    def _new_regime(
        self, bank: GMMBank, objective: Objective, data: TrainingSet, monitored: LabeledRows | None
    ) -> ClassifierRegime:
        options: dict[str, Any] = {
            "batch_size": self.batch_size,
            "tolerance": self.tolerance,
            "monitored": monitored,
        }
        if self.learning_rate is not None:
            return GradientAscent(
                bank, data, objective, learning_rate=self.learning_rate, seed=self.seed, **options
            )
        regime = REGIMES[objective.name, objective.transductive]
        return regime(bank, data, objective=objective, **options)
