"""What the regimes that climb an objective share: the ascent, its log, and when to stop."""

from typing import Any

from sslspeech.data.rows import LabeledRows, TrainingSet
from sslspeech.estimation.ascent import DEFAULT_TOLERANCE, Ascent, Fit
from sslspeech.estimation.objectives import Objective
from sslspeech.models.gmm import GMMBank
from sslspeech.training.passes import PassRegime


class Climbing(PassRegime):
    """An iteration of `ascent` per epoch."""

    def __init__(self, ascent: Ascent[Any]) -> None:
        super().__init__()
        self.ascent, self.objective = ascent, ascent.fit.objective

    @property
    def result(self) -> Fit:
        """The model, its history, and why training ended."""
        return self.ascent.fit

    def state(self) -> dict[str, Any]:
        return self.ascent.state()

    def restore(self, state: dict[str, Any]) -> None:
        self.ascent.restore(state)

    def report(self) -> None:
        """Log the last accepted model's figures, and stop the trainer if the ascent is over."""
        last = self.result.history[-1]
        figures = {"F_MMI": last.f_mmi, "F_ML": last.f_ml, "objective": last.objective}
        figures |= {} if last.accuracy is None else {"accuracy": last.accuracy}
        self.log_dict(figures, prog_bar=True)
        self.trainer.should_stop |= self.ascent.finished


class Regime(Climbing):
    """Trains `bank` in place, one iteration per epoch. Run it with `Trainer.fit(regime)`.

    Args:
        bank: The starting model.
        data: The rows to train on.
        objective: What to climb.
        tolerance: Converged once an iteration gains less than this per row.
        monitored: The rows whose accuracy is logged; by default the development rows, or
            else the labeled ones.
    """

    def __init__(
        self,
        bank: GMMBank,
        data: TrainingSet,
        objective: Objective,
        tolerance: float = DEFAULT_TOLERANCE,
        monitored: LabeledRows | None = None,
    ) -> None:
        monitored = monitored or data.development or data.labeled
        super().__init__(Ascent(bank, objective, tolerance, monitored))
        self.bank, self.data = bank, data

    def inputs(self) -> object:
        constraints, ascent = self.bank.gaussians.constraints, self.ascent
        return [self.data, self.objective, constraints, ascent.tolerance, ascent.monitored]
