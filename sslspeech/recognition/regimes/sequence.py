"""The regimes that maximize any objective with an HMM, an iteration per epoch."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from sslspeech.estimation.ascent import DEFAULT_TOLERANCE, Ascent
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.updates import constrain
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.recognition.sequence_statistics import (
    SequenceAccumulator,
    SequenceBatch,
    SequenceData,
)
from sslspeech.runtime.precision import exact_products
from sslspeech.training.ascent_regime import AscentRegime, accept_or_undo_epoch, pool_gradients
from sslspeech.training.regime import PassRegime

VALIDATED_STEPS = (2, 4, 8, 16, 32, 64)


class SequenceRegime(AscentRegime, PassRegime):
    """Trains the mixtures of `hmm` in place. Its transitions stay as they are.

    Args:
        development_error: Gives a model's error. It is asked after some steps, and after the last.

    Attributes:
        best: The least error so far, the later of equals; its steps; and the HMM's parameters then.
    """

    def __init__(
        self,
        hmm: HMM,
        data: SequenceData,
        objective: Objective,
        tolerance: float = DEFAULT_TOLERANCE,
        development_error: Callable[[HMM], float] | None = None,
    ) -> None:
        super().__init__(Ascent(hmm.mixtures, objective, tolerance))
        self.hmm, self.development_error = hmm, development_error
        self.data = replace(data, objective=objective)
        self.best: tuple[float, int, dict[str, Tensor]] = math.inf, 0, {}

    def batches(self) -> SequenceData:
        return self.data

    def inputs(self) -> object:
        validated = bool(self.development_error)
        return [self.data.signature(), self.objective, self.ascent.tolerance, validated]

    def state(self) -> dict[str, Any]:
        return {**super().state(), "best": self.best}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self.best = state["best"]

    def on_train_start(self) -> None:
        if not self.result.history:
            self.ascent.accept_or_undo(self.data.measure(self.hmm))

    def on_train_end(self) -> None:
        if not self._is_validated():
            self._validate()

    def end_epoch(self, kept: bool) -> None:
        """Score the model on development speech if it is new and its turn has come, and report."""
        if kept and self._is_validated():
            self._validate()
        self.report()

    def _is_validated(self) -> bool:
        due = len(self.result.history) - 1 in VALIDATED_STEPS
        return bool(due and self.development_error and self.objective.weights.denominator)

    def _validate(self) -> None:
        hmm = self.hmm.copy()
        error = self.development_error(hmm) if self.development_error else 0.0
        if error <= self.best[0]:
            self.best = error, len(self.result.history) - 1, hmm.state_dict()


class SequenceReestimation(SequenceRegime):
    """An epoch takes an EM or EBW step, and measures where it led."""

    def on_train_epoch_start(self) -> None:
        self.ascent.reestimate()
        self._accumulator = SequenceAccumulator(self.hmm, self.data)

    def add(self, batch: SequenceBatch) -> None:
        self._accumulator.add(self.data.projected(self.device, batch))

    def step(self) -> None:
        self._kept = self.ascent.accept_or_undo(self._accumulator.total())

    def on_train_epoch_end(self) -> None:
        self.end_epoch(self._kept)


class SequenceGradientAscent(SequenceRegime):
    """Adam, through the differentiable mixtures. An epoch that loses ground halves the rate.

    The gradient of a lattice's total is that of its cells' scores, each weighted by its posterior.
    Batches are sorted by length and by kind, so their gradients are summed into one step.
    """

    def __init__(self, *arguments: Any, learning_rate: float) -> None:
        super().__init__(*arguments)
        self.learning_rate = learning_rate

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.hmm.mixtures.parameters(), self.learning_rate)

    def on_train_epoch_start(self) -> None:
        self._scorer = HmmScorer(self.hmm)
        self.hmm.zero_grad()

    def add(self, batch: SequenceBatch) -> None:
        batch = self.data.projected(self.device, batch)
        frames = batch.speech.frames.flatten(0, 1)
        with exact_products(self.device):
            for kind, (posteriors, _) in self.data.expectations(self._scorer, batch):
                for rows, labels, weights in posteriors.blocks(self.hmm):
                    scores = self.hmm.mixtures.paired(frames[rows], labels // 2)
                    self.manual_backward(-self.objective.weights[kind] * (scores @ weights))

    def step(self) -> None:
        """Complete the gradient, which Adam then follows."""
        pool_gradients(self.hmm.mixtures)
        smoothing = self.ascent.accepted.smoothing
        prior = self.objective.log_prior(self.hmm.mixtures.gaussians, smoothing)
        prior_frames, _ = self.data.prior_statistics(self.hmm)
        (-prior - self.objective.weights.numerator * prior_frames.log_likelihood).backward()

    def on_train_epoch_end(self) -> None:
        occupancy = self.ascent.accepted.accumulators.numerator.occupancy
        constrain(self.hmm.mixtures.gaussians, occupancy)
        self.end_epoch(accept_or_undo_epoch(self, self.data.measure(self.hmm), self.learning_rate))
