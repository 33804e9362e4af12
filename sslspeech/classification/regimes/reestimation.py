"""The regimes with a closed-form step: accumulate over an epoch, then update by EM or EBW."""

from collections.abc import Sequence
from typing import Any, ClassVar

from sslspeech.classification.regimes.base import ClassifierRegime
from sslspeech.data.tables.rows import Batch, LabeledRows, TrainingSet
from sslspeech.estimation.accumulation import accumulate
from sslspeech.estimation.ascent import DEFAULT_BATCH_SIZE, DEFAULT_TOLERANCE, measure
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.statistics import Accumulators
from sslspeech.models.gmm import GMMBank
from sslspeech.runtime import ranks
from sslspeech.training.regime import PassRegime


class Reestimation(ClassifierRegime, PassRegime):
    """A `ClassifierRegime` whose subclass names the objective; `settings` are that `Objective`'s.

    `batch_size` only bounds the rows on the device at once: results do not depend on it.
    `objective` takes the place of the named one, as a user's subclass of it does.
    """

    objective_name: ClassVar[str]
    transductive: ClassVar[bool] = False

    def __init__(
        self,
        bank: GMMBank,
        data: TrainingSet,
        *,
        batch_size: int = DEFAULT_BATCH_SIZE,
        tolerance: float = DEFAULT_TOLERANCE,
        monitored: LabeledRows | None = None,
        objective: Objective | None = None,
        **settings: Any,
    ) -> None:
        if objective is None:
            objective = Objective(self.objective_name, transductive=self.transductive, **settings)
        super().__init__(bank, data, objective, tolerance, monitored)
        self.batch_size = batch_size

    def batches(self) -> Sequence[Batch]:
        return ranks.share(list(self.data.batches(self.batch_size, self.transductive)))

    def on_train_epoch_start(self) -> None:
        self._accumulators = Accumulators.zeros(self.bank.gaussians)

    def add(self, batch: Batch) -> None:
        self._accumulators += accumulate(
            self.bank, *batch.to(self.device), objective=self.objective
        )

    def step(self) -> None:
        if not self.ascent.finished:
            self.ascent.accept_or_undo(ranks.all_reduce(self._accumulators))
        if not self.ascent.finished:
            self.ascent.reestimate()

    def on_train_epoch_end(self) -> None:
        self.report()

    def on_train_end(self) -> None:
        if not self.ascent.finished:  # The last step has not been measured yet.
            accumulators = measure(self.bank, self.objective, self.data, self.batch_size)
            self.ascent.accept_or_undo(accumulators)


class MLE(Reestimation):
    """Maximum likelihood of the labeled rows, by EM."""

    objective_name = "mle"


class MMI(Reestimation):
    """Maximum mutual information of the labeled rows, by Extended Baum-Welch."""

    objective_name = "mmi"


class ISmoothing(Reestimation):
    """MMI, drawn toward the ML estimate by `tau` pseudo-observations per Gaussian."""

    objective_name = "i_smoothing"


class HCriterion(Reestimation):
    """MMI with its denominator weighted by `h`: between MLE (0) and MMI (1)."""

    objective_name = "h_criterion"


class Hybrid(Reestimation):
    """MMI of the labeled rows plus `alpha` times the likelihood of the unlabeled ones."""

    objective_name = "hybrid"


class Generative(Reestimation):
    """Likelihood of the labeled rows plus `alpha` times that of the unlabeled ones, by EM."""

    objective_name = "generative"


class TransductiveHybrid(Hybrid):
    """`Hybrid`, with the rows to be classified among the unlabeled ones."""

    transductive = True


class TransductiveGenerative(Generative):
    """`Generative`, with the rows to be classified among the unlabeled ones."""

    transductive = True


REGIMES: dict[tuple[str, bool], type[Reestimation]] = {
    (regime.objective_name, regime.transductive): regime
    for regime in (
        MLE,
        MMI,
        ISmoothing,
        HCriterion,
        Hybrid,
        Generative,
        TransductiveHybrid,
        TransductiveGenerative,
    )
}
