"""What every classifier regime shares: the ascent, its log, and when to stop."""

from lightning import LightningModule

from sslspeech.data.rows import LabeledRows, TrainingSet
from sslspeech.estimation.ascent import DEFAULT_TOLERANCE, Ascent, Fit
from sslspeech.estimation.objectives import Objective
from sslspeech.models.gmm import GMMBank


class Regime(LightningModule):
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
        super().__init__()
        self.automatic_optimization = False
        self.bank, self.data, self.objective = bank, data, objective
        monitored = monitored or data.development or data.labeled
        self.ascent = Ascent(bank, objective, tolerance, monitored)

    @property
    def result(self) -> Fit:
        """The model, its history, and why training ended."""
        return self.ascent.fit

    def report(self) -> None:
        """Log the last accepted model's figures, and stop the trainer if the ascent is over."""
        last = self.result.history[-1]
        figures = {"F_MMI": last.f_mmi, "F_ML": last.f_ml, "objective": last.objective}
        self.log_dict({**figures, "accuracy": last.accuracy or 0.0}, prog_bar=True)
        self.trainer.should_stop |= self.ascent.finished
