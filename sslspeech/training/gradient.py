"""Any objective, climbed by Adam through autograd."""

import math
from collections.abc import Iterator
from typing import Any

import torch

from sslspeech import ranks
from sslspeech.data.rows import Batch, LabeledRows, TrainingSet
from sslspeech.estimation.ascent import DEFAULT_TOLERANCE, measure
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.statistics import Accumulators
from sslspeech.estimation.updates import constrain
from sslspeech.models.gmm import GMMBank
from sslspeech.precision import exact_products
from sslspeech.training.regime import Climbing, Regime

DEFAULT_LEARNING_RATE = 0.01


def pool_gradients(module: torch.nn.Module) -> None:
    """Sum them over the ranks."""
    parameters = list(module.parameters())
    own = [torch.zeros_like(x) if x.grad is None else x.grad for x in parameters]
    for parameter, gradient in zip(parameters, ranks.total(own), strict=True):
        parameter.grad = gradient


def review_steps(regime: Climbing, accumulators: Accumulators, learning_rate: float) -> bool:
    """Keep an epoch's steps, or undo them and go on at half the rate, without momentum."""
    if not (kept := regime.ascent.review(accumulators)):
        optimizer = regime.trainer.optimizers[0]
        optimizer.state.clear()
        optimizer.param_groups[0]["lr"] = learning_rate / regime.ascent.damping
    return kept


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
        rank, size, _ = ranks.team()
        for step in range(self._steps):
            shares = (order[step :: self._steps][rank::size] for order in orders)
            yield [
                Batch(features[rows], None if labels is None else labels[rows])
                for (features, labels), rows in zip(self._sources, shares, strict=True)
            ]


class GradientAscent(Regime):
    """A `Regime` that takes minibatch steps. An epoch that loses ground halves the rate."""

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
        self._minibatches = Minibatches(
            sources if objective.alpha else sources[:1], batch_size, seed
        )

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
            self.ascent.review(measure(self.bank, self.objective, self.data))

    def training_step(self, batches: list[Batch], index: int) -> None:
        self.bank.zero_grad()
        with exact_products(self.device):
            prior = self.objective.log_prior(self.bank.gaussians, self.ascent.foothold.smoothing)
            fit = sum(self.objective.of_rows(self.bank, *x.to(self.device)) for x in batches)
            total = len(self._minibatches) * fit + prior / ranks.team().size
            self.manual_backward(-total / len(self.data.labeled))
        pool_gradients(self.bank)
        self.optimizers().step()  # type: ignore[union-attr]

    def on_train_epoch_end(self) -> None:
        constrain(self.bank.gaussians, self.ascent.foothold.accumulators.numerator.occupancy)
        review_steps(self, measure(self.bank, self.objective, self.data), self.learning_rate)
        self.report()
