"""Any objective, maximized by Adam through autograd."""

import math
from collections.abc import Iterator
from typing import Any

import torch

from sslspeech.classification.regimes.base import ClassifierRegime
from sslspeech.data.tables.rows import Batch, LabeledRows, TrainingSet
from sslspeech.errors import InputError
from sslspeech.estimation.ascent import DEFAULT_BATCH_SIZE, DEFAULT_TOLERANCE, measure
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.statistics import Accumulators
from sslspeech.estimation.updates import constrain
from sslspeech.models.gmm import GMMBank
from sslspeech.runtime import ranks
from sslspeech.runtime.precision import exact_products
from sslspeech.training.ascent_regime import accept_or_undo_epoch, pool_gradients

DEFAULT_LEARNING_RATE = 0.01


class Minibatches:
    """Shuffled steps that each hold an equal share of the labeled and of the unlabeled rows.

    Every rank draws the same steps, and takes its own rows of each.
    """

    def __init__(self, sources: list[Batch], batch_size: int, seed: int) -> None:
        self._sources = sources
        self._steps = math.ceil(sum(len(source.features) for source in sources) / batch_size)
        self.generator = torch.Generator().manual_seed(seed)

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[list[Batch]]:
        orders = [torch.randperm(len(s.features), generator=self.generator) for s in self._sources]
        rank, size, *_ = ranks.world()
        for step in range(self._steps):
            shares = (order[step :: self._steps][rank::size] for order in orders)
            yield [
                Batch(features[rows], None if labels is None else labels[rows])
                for (features, labels), rows in zip(self._sources, shares, strict=True)
            ]


class GradientAscent(ClassifierRegime):
    """A regime of Adam's steps on minibatches. An epoch that loses ground halves the rate."""

    def __init__(
        self,
        bank: GMMBank,
        data: TrainingSet,
        objective: Objective,
        *,
        learning_rate: float = DEFAULT_LEARNING_RATE,
        batch_size: int = 512,
        tolerance: float = DEFAULT_TOLERANCE,
        monitored: LabeledRows | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(bank, data, objective, tolerance, monitored)
        self.learning_rate = learning_rate
        sources = data.sources(objective.transductive)
        if not objective.weights.unlabeled:
            sources = sources[:1]
        self._minibatches = Minibatches(sources, batch_size, seed)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.bank.parameters(), self.learning_rate)

    def train_dataloader(self) -> Minibatches:
        return self._minibatches

    def inputs(self) -> object:
        return [super().inputs(), self.learning_rate, len(self._minibatches)]

    def state(self) -> dict[str, Any]:
        return {**super().state(), "generator": self._minibatches.generator.get_state()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._minibatches.generator.set_state(state["generator"])

    def on_train_start(self) -> None:
        if not self.result.history:
            self.ascent.accept_or_undo(*self._measured())

    def training_step(self, batches: list[Batch], index: int) -> None:
        self.bank.zero_grad()
        with exact_products(self.device):
            prior = self.objective.log_prior(self.bank.gaussians, self.ascent.accepted.smoothing)
            fit = sum(map(self._objective_of, batches))
            total = len(self._minibatches) * fit + prior / ranks.world().size
            self.manual_backward(-total / len(self.data.labeled))
        pool_gradients(self.bank)
        self.optimizers().step()  # type: ignore[union-attr]

    def on_train_epoch_end(self) -> None:
        constrain(self.bank.gaussians, self.ascent.accepted.accumulators.numerator.occupancy)
        accumulators, fit_to_data = self._measured()
        accept_or_undo_epoch(self, accumulators, self.learning_rate, fit_to_data)
        self.report()

    def _objective_of(self, batch: Batch) -> torch.Tensor:
        features, labels = batch.to(self.device)
        total = self.objective.of_rows(self.bank(features), labels)
        if total.ndim:
            raise InputError(f"`of_rows` must return one sum, not the shape {list(total.shape)}")
        return total

    @torch.no_grad()
    def _measured(self) -> tuple[Accumulators, torch.Tensor | None]:
        """Return the statistics of all rows and, if those do not give it, the objective."""
        accumulators = measure(self.bank, self.objective, self.data)
        if not self.objective.has_own_terms:
            return accumulators, None
        batches = self.data.batches(DEFAULT_BATCH_SIZE, self.objective.transductive)
        return accumulators, torch.stack([self._objective_of(x) for x in batches]).sum()
