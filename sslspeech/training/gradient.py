"""Any objective, climbed by Adam through autograd."""

import math
from collections.abc import Iterator

import torch

from sslspeech.data.rows import Batch, LabeledRows, TrainingSet
from sslspeech.estimation.ascent import DEFAULT_TOLERANCE, measure
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.updates import constrain
from sslspeech.models.gmm import GMMBank
from sslspeech.precision import exact_products
from sslspeech.training.regime import Regime

DEFAULT_LEARNING_RATE = 0.01


class Minibatches:
    """Shuffled steps that each hold an equal share of the labeled and of the unlabeled rows."""

    def __init__(self, sources: list[Batch], batch_size: int, seed: int) -> None:
        self._sources = sources
        self._steps = math.ceil(sum(len(source.features) for source in sources) / batch_size)
        self._generator = torch.Generator().manual_seed(seed)

    def __len__(self) -> int:
        return self._steps

    def __iter__(self) -> Iterator[list[Batch]]:
        orders = [torch.randperm(len(s.features), generator=self._generator) for s in self._sources]
        for step in range(self._steps):
            shares = (order[step :: self._steps] for order in orders)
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

    def on_train_start(self) -> None:
        self.ascent.review(measure(self.bank, self.objective, self.data))

    def training_step(self, batches: list[Batch]) -> None:
        optimizer = self.optimizers()
        assert not isinstance(optimizer, list)
        optimizer.zero_grad()
        with exact_products(self.device):
            prior = self.objective.log_prior(self.bank.gaussians, self.ascent.foothold.smoothing)
            fit = sum(self.objective.of_rows(self.bank, *batch) for batch in batches)
            self.manual_backward(-(len(self._minibatches) * fit + prior) / len(self.data.labeled))
        optimizer.step()

    def on_train_epoch_end(self) -> None:
        constrain(self.bank.gaussians, self.ascent.foothold.accumulators.numerator.occupancy)
        if not self.ascent.review(measure(self.bank, self.objective, self.data)):
            optimizer = self.trainer.optimizers[0]
            optimizer.state.clear()
            optimizer.param_groups[0]["lr"] = self.learning_rate / self.ascent.damping
        self.report()
