"""The study of one system: what it gains over its supervised start, and how that depends on α."""

from collections.abc import Sequence

import torch

from sslspeech.classification.config import ClassifierConfig
from sslspeech.classification.cross_validation import Validator
from sslspeech.classification.report import (
    FoldPredictions,
    confusion_parts,
    describe_model,
    history_figure,
)
from sslspeech.classification.setup import ClassifierSetup
from sslspeech.classification.tuning import TunedModel, development_error
from sslspeech.estimation.ascent import Fit
from sslspeech.estimation.objectives import Objective
from sslspeech.evaluation import plots
from sslspeech.evaluation.report import Figure, Report, Table
from sslspeech.evaluation.significance import Mean, format_p, mean_over_folds
from sslspeech.evaluation.sweeps.jobs import errors_file
from sslspeech.models.gmm import GMMBank
from sslspeech.runtime.progress import track
from sslspeech.training import logs
from sslspeech.training.results import RunResults

START = "MLE on the labeled rows"
MAX_TRIALS_LISTED = 15


def run(config: ClassifierConfig) -> RunResults:
    """Train and score the one system that a config describes."""
    return ClassifierSetup.from_config(config).studied_by(_single_study)


def _single_study(setup: ClassifierSetup) -> RunResults:
    """Train on each fold. The saved model is the first fold's."""
    trained = [setup.train(fold) for fold in track(range(len(setup.splits)), "Folds")]
    tuned, validator = trained[0]
    line, metrics = describe_model(tuned)
    errors = [error for fold in trained if (error := development_error(*fold)) is not None]
    metrics["development_error"] = mean_over_folds(errors).value if errors else None
    report = Report(setup.config.title, {**setup.facts(), "Saved model": line})
    if tuned.critical_alpha:
        report.facts = {**report.facts, "Critical α": f"about {tuned.critical_alpha.value:.2g}"}

    if setup.splits[0].test:
        name, systems, curve, fits = _on_test_rows(setup, [tuned for tuned, _ in trained])
        scored_on = "test"
        caption = f"Mean ± standard error over {len(setup.splits)} fold(s), on the test rows."
    elif validator.is_possible:
        name, systems, curve, fits = _by_cross_validation(setup, tuned, validator)
        scored_on = "cross-validation"
        caption = "By cross-validation on the labeled rows."
        if tuned.chosen:
            caption += " The same rows chose the settings, so the figure is somewhat optimistic."
    else:
        report.details = [history_figure([tuned.fit], "labeled")]
        return RunResults(setup.classifier(tuned), {"accuracy": None, **metrics}, report)

    rows = [
        (system, scored.accuracy, *_gain(scored, systems[START]))
        for system, scored in systems.items()
    ]
    header = ("system", "accuracy (%)", "gain", "p")
    report.results = [Table("Accuracy", header, rows, f"{caption} p: McNemar's test against MLE.")]
    details: list[Table | Figure] = []
    if len(curve) > 1:
        lines = {START: dict.fromkeys(curve, Mean(systems[START].accuracy.value))}
        lines[tuned.fit.objective.title] = curve
        details.append(Figure("Accuracy against α", plots.curves({"": lines}, "α", "accuracy (%)")))
    details.append(history_figure(fits, "test" if scored_on == "test" else "labeled"))
    details += confusion_parts(systems[name], setup.source.dataset.classes)
    if tuned.chosen:
        details.append(_trials_table(validator))
    report.details = details
    metrics = {
        **systems[name].as_json(),
        "scored_on": scored_on,
        "systems": {system: scored.as_json() for system, scored in systems.items()},
        **metrics,
    }
    files = errors_file({}, systems[name].errors_by_row())
    return RunResults(setup.classifier(tuned), metrics, report, files)


# The main system's name; all systems; accuracy by α; the first fold's fits, for their histories.
Comparison = tuple[str, dict[str, FoldPredictions], dict[float, Mean], list[Fit]]


def _on_test_rows(setup: ClassifierSetup, models: Sequence[TunedModel]) -> Comparison:
    objective = setup.recipe.objective
    open_values = setup.recipe.open_values
    alphas = []
    if objective.takes("alpha"):
        listed = open_values.get("alpha", [objective.alpha])
        listed = setup.config.study.alphas if listed == "auto" else listed
        alphas = sorted({0.0, *listed})

    def scored(banks: Sequence[GMMBank]) -> FoldPredictions:
        tests = [split.test.features for split in setup.splits if split.test]
        pairs = zip(banks, tests, strict=True)
        return FoldPredictions.on_test([bank.predict(rows) for bank, rows in pairs], setup.splits)

    systems = {START: scored([model.start for model in models])}
    curve = {}
    first_fits = []
    for alpha in track(alphas, "α"):
        fits = []
        for fold, (model, split) in enumerate(zip(models, setup.splits, strict=True)):
            at_alpha = model.fit.objective.with_alpha(alpha)
            with logs.scope(logs.fold_name(fold)):
                fits.append(setup.fitter(model.start, at_alpha, split.training, split.test))
        system = scored([fit.bank for fit in fits])
        systems[f"{objective.title}, α = {alpha:g}"] = system
        curve[alpha] = system.accuracy
        first_fits.append(fits[0])
    if not alphas:
        first, split = models[0], setup.splits[0]
        first_fits = [setup.fitter(first.start, first.fit.objective, split.training, split.test)]

    if open_values or setup.recipe.open_structure:
        name = f"{objective.title}, chosen on held-out labels"
    elif alphas:
        name = f"{objective.title}, α = {objective.alpha:g}"
    else:
        name = objective.describe()
    systems[name] = scored([tuned.fit.bank for tuned in models])
    return name, systems, curve, first_fits


def _by_cross_validation(
    setup: ClassifierSetup, tuned: TunedModel, validator: Validator
) -> Comparison:
    objective = tuned.fit.objective
    labels = validator.held_out_labels

    def scored(tried: Objective) -> FoldPredictions:
        predictions = validator.run(tuned.structure, tried).predictions
        return FoldPredictions([predictions], [labels], [torch.arange(len(labels))])

    supervised = objective.with_alpha(0.0)
    systems = {START: scored(Objective("mle"))}
    systems |= {tried.describe(): scored(tried) for tried in (supervised, objective)}
    curve = {
        tried.alpha: Mean(trial.accuracy)
        for (structure, tried), trial in validator.trials.items()
        if structure == tuned.structure and tried.with_alpha(0.0) == supervised
    }
    fits = [tuned.fit]
    if objective.alpha:
        fits.insert(0, setup.fitter(tuned.start, supervised, validator.data))
    return objective.describe(), systems, curve, fits


def _gain(scored: FoldPredictions, start: FoldPredictions) -> tuple[str, str]:
    if scored is start:
        return "", ""
    return f"{scored.accuracy.value - start.accuracy.value:+.2f}", format_p(scored.p_against(start))


def _trials_table(validator: Validator) -> Table:
    trials = sorted(validator.trials.values(), key=lambda trial: trial.brier)
    rows = [
        (t.structure.describe(), t.objective.describe(), f"{t.accuracy:.2f}", f"{t.brier:.4f}")
        for t in trials[:MAX_TRIALS_LISTED]
    ]
    caption = (
        f"The best of {len(trials)} trials on held-out labeled rows. They are ranked by Brier "
        "score (lower is better), which is less noisy than accuracy."
    )
    return Table("Settings tried", ("model", "objective", "accuracy (%)", "Brier"), rows, caption)
