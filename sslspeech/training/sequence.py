"""The regimes that climb any objective with an HMM, an iteration per epoch."""

from collections.abc import Callable
from typing import Any

import torch
from lightning import LightningModule

from sslspeech.estimation.ascent import DEFAULT_TOLERANCE, Ascent
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.sequences import SequenceAccumulator, SequenceBatch, SequenceData
from sslspeech.estimation.updates import constrain
from sslspeech.models.hmm import HMM, FrozenHMM
from sslspeech.precision import exact_products
from sslspeech.training.trainers import ClosedFormStep


class SequenceRegime(LightningModule):
    """Trains the mixtures of `hmm` in place. Its transitions stay as they are.

    Args:
        watch: Is told the number of steps, each time that one has been measured and kept.
    """

    def __init__(
        self,
        hmm: HMM,
        data: SequenceData,
        objective: Objective,
        tolerance: float = DEFAULT_TOLERANCE,
        watch: Callable[[int], None] = lambda steps: None,
    ) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.hmm, self.data, self.objective, self.watch = hmm, data, objective, watch
        self.ascent = Ascent(hmm.mixtures, objective, tolerance)

    def train_dataloader(self) -> SequenceData:
        return self.data

    def transfer_batch_to_device(
        self, batch: SequenceBatch, device: torch.device, _: int
    ) -> SequenceBatch:
        return self.data.on(device, batch)

    def on_train_start(self) -> None:
        self.ascent.review(self.data.measure(self.hmm))

    def report(self, kept: bool) -> None:
        """Log the last accepted model, and stop the trainer if the ascent is over."""
        last = self.ascent.fit.history[-1]
        self.log_dict({"F_MMI": last.f_mmi, "F_ML": last.f_ml, "objective": last.objective})
        if kept:
            self.watch(len(self.ascent.fit.history) - 1)
        self.trainer.should_stop |= self.ascent.finished


class SequenceReestimation(SequenceRegime):
    """An epoch takes an EM or EBW step, and measures where it led."""

    def configure_optimizers(self) -> ClosedFormStep:
        return ClosedFormStep(self.hmm)

    def training_step(self, batch: SequenceBatch, index: int) -> None:
        if index == 0:
            self.optimizers().step(self.ascent.reestimate)  # type: ignore[union-attr]
            self._accumulator = SequenceAccumulator(self.hmm, self.data)
        self._accumulator.add(batch)

    def on_train_epoch_end(self) -> None:
        self.report(self.ascent.review(self._accumulator.total()))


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
        self._frozen, foothold = FrozenHMM(self.hmm), self.ascent.foothold
        self.hmm.zero_grad()
        prior = self.objective.log_prior(self.hmm.mixtures.gaussians, foothold.smoothing)
        (-prior - self.data.imagined(self.hmm)[0].log_likelihood).backward()

    def training_step(self, batch: SequenceBatch, index: int) -> None:
        signs = (1.0, -self.objective.denominator_weight, self.objective.alpha)
        frames = batch.speech.frames.flatten(0, 1)
        with exact_products(self.device):
            for kind, (posteriors, _) in self.data.passes(self._frozen, batch):
                for rows, labels, weights in posteriors.to(self.device).blocks(self.hmm):
                    scores = self.hmm.mixtures.paired(frames[rows], labels // 2)
                    self.manual_backward(-signs[kind] * (scores @ weights))
        if index + 1 == self.trainer.num_training_batches:
            self.optimizers().step()  # type: ignore[union-attr]

    def on_train_epoch_end(self) -> None:
        occupancy = self.ascent.foothold.accumulators.numerator.occupancy
        constrain(self.hmm.mixtures.gaussians, occupancy)
        kept = self.ascent.review(self.data.measure(self.hmm))
        if not kept:
            optimizer = self.trainer.optimizers[0]
            optimizer.state.clear()
            optimizer.param_groups[0]["lr"] = self.learning_rate / self.ascent.damping
        self.report(kept)
