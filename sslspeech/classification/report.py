"""The parts of a classifier's report."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from torch import Tensor

from sslspeech.classification.tuning import TunedModel
from sslspeech.data.tables.splits import Split
from sslspeech.estimation.ascent import Fit
from sslspeech.evaluation import plots
from sslspeech.evaluation.plots import MAX_CLASSES_DRAWN
from sslspeech.evaluation.report import Figure, Table
from sslspeech.evaluation.significance import Mean, mcnemar, mean_over_folds, pool_folds

MAX_CONFUSIONS_LISTED = 10


@dataclass(frozen=True)
class FoldPredictions:
    """One system's predictions on each fold's held-out rows."""

    predictions: Sequence[Tensor]
    labels: Sequence[Tensor]
    rows: Sequence[Any]

    @classmethod
    def on_test(cls, predictions: Sequence[Tensor], splits: Sequence[Split]) -> "FoldPredictions":
        """Pair each fold's predictions with the labels of its split's test rows."""
        labels = [split.test.labels for split in splits if split.test]
        return cls(predictions, labels, [split.test_rows for split in splits])

    @property
    def correct(self) -> list[np.ndarray]:
        """For each fold, which rows are right."""
        return [(p == y).numpy() for p, y in zip(self.predictions, self.labels, strict=True)]

    @property
    def accuracy(self) -> Mean:
        """The mean accuracy over the folds, in percent."""
        return mean_over_folds(100 * float(fold.mean()) for fold in self.correct)

    def p_against(self, other: "FoldPredictions") -> float:
        """Return McNemar's p-value against `other`, with each row counted once."""
        return mcnemar(pool_folds(self.rows, self.correct), pool_folds(other.rows, other.correct))

    def errors_by_row(self) -> dict[str, int]:
        """Return 1 for each row that is wrong and 0 for each other, with each row counted once."""
        rows, correct = (pool_folds(self.rows, values) for values in (self.rows, self.correct))
        return {str(row): int(not is_right) for row, is_right in zip(rows, correct, strict=True)}

    def as_json(self) -> dict[str, Any]:
        """Return the accuracy, its standard error, and each fold's accuracy, as JSON values."""
        folds = [100 * float(fold.mean()) for fold in self.correct]
        accuracy, error = self.accuracy
        return {"accuracy": accuracy, "accuracy_error": error, "folds": folds}


def describe_model(tuned: TunedModel) -> tuple[str, dict[str, Any]]:
    """Describe a trained model, as a line for the report and as JSON."""
    fit, critical = tuned.fit, tuned.critical_alpha
    line = f"{tuned.structure.describe()}; {fit.objective.describe()}; {fit.describe()}"
    return line, {
        "structure": asdict(tuned.structure),
        "objective": asdict(fit.objective),
        "alpha": fit.objective.alpha,
        "critical_alpha": critical and critical.value,
        "gaussians": fit.bank.gaussians.count,
        "ending": fit.ending.value,
        "history": [asdict(iteration) for iteration in fit.history],
    }


def history_figure(fits: Sequence[Fit], accuracy_of: str) -> Figure:
    """Plot accuracy, F_MMI and F_ML by iteration, as in the 2009 paper's Figure 3."""
    quantities = {"accuracy (%)": "accuracy", "F_MMI": "f_mmi", "F_ML": "f_ml"}
    if not any(step.f_ml for fit in fits for step in fit.history):
        del quantities["F_ML"]
    panels: Mapping[str, Mapping[str, list[float]]] = {
        title: {
            fit.objective.describe(): [getattr(step, name) for step in fit.history] for fit in fits
        }
        for title, name in quantities.items()
    }
    caption = (
        f"First fold. Accuracy is on the {accuracy_of} rows. F_MMI is the log posterior of the "
        "labels, and F_ML the log-likelihood of the unlabeled rows."
    )
    return Figure("Training, by iteration", plots.histories(panels), caption)


def confusion_parts(scored: FoldPredictions, classes: Sequence[str]) -> list[Table | Figure]:
    """Return a confusion matrix and the commonest errors, with each held-out row counted once."""
    pairs = np.stack([pool_folds(scored.rows, x) for x in (scored.labels, scored.predictions)], 1)
    kinds, counts = np.unique(pairs, axis=0, return_counts=True)
    totals = np.bincount(pairs[:, 0], minlength=len(classes))
    parts: list[Table | Figure] = []
    if len(classes) <= MAX_CLASSES_DRAWN:
        matrix = np.zeros((len(classes), len(classes)), dtype=int)
        matrix[kinds[:, 0], kinds[:, 1]] = counts
        parts.append(Figure("Confusions", plots.confusions(matrix, classes)))
    commonest_first = sorted(zip(kinds, counts, strict=True), key=lambda item: -item[1])
    errors = [
        (classes[true], classes[given], count, f"{100 * count / totals[true]:.1f}")
        for (true, given), count in commonest_first
        if true != given
    ]
    if errors:
        header = ("true", "predicted", "rows", "% of the true class")
        parts.append(Table("Commonest errors", header, errors[:MAX_CONFUSIONS_LISTED]))
    return parts
