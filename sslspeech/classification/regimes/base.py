"""What the classifier's regimes share."""

from sslspeech.data.tables.rows import LabeledRows, TrainingSet
from sslspeech.estimation.ascent import DEFAULT_TOLERANCE, Ascent
from sslspeech.estimation.objectives import Objective
from sslspeech.models.gmm import GMMBank
from sslspeech.training.ascent_regime import AscentRegime


class ClassifierRegime(AscentRegime):
    """A regime that trains `bank` in place, one iteration per epoch, under `Trainer.fit(regime)`.

    Args:
        bank: The starting model.
        data: The rows to train on.
        objective: What to maximize.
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
        if monitored:
            subset = "test"
        elif data.development:
            subset = "development"
        else:
            subset = "train"
        self.subsets = {"accuracy": subset}
        monitored = monitored or data.development or data.labeled
        super().__init__(Ascent(bank, objective, tolerance, monitored))
        self.bank = bank
        self.data = data

    def inputs(self) -> object:
        constraints = self.bank.gaussians.constraints
        ascent = self.ascent
        return [self.data, self.objective, constraints, ascent.tolerance, ascent.monitored]
