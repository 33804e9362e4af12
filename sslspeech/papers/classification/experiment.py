"""The studies behind the papers' tables. Each also saves the configured system, from fold one."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from sslspeech.classification.config import ClassifierConfig
from sslspeech.classification.critical_alpha import find_critical_alpha
from sslspeech.classification.report import (
    FoldPredictions,
    confusion_parts,
    describe_model,
    history_figure,
)
from sslspeech.classification.setup import ClassifierSetup
from sslspeech.classification.tuning import development_error
from sslspeech.errors import InputError
from sslspeech.estimation.initialization import initialize
from sslspeech.estimation.objectives import Objective
from sslspeech.evaluation import plots
from sslspeech.evaluation.report import Figure, Report, Table
from sslspeech.evaluation.significance import Mean, mean_over_folds
from sslspeech.papers.classification import tables
from sslspeech.papers.classification.grid import run_grid, systems_of
from sslspeech.runtime.progress import track
from sslspeech.training.results import RunResults

ANY_MODEL = "best model for each system"
AROUND_CRITICAL = (0, 0.2, 1, 2, 10)  # Multiples of the critical α.


def run_grid_study(config: ClassifierConfig) -> RunResults:
    """Run `grid_study` on a config."""
    return ClassifierSetup.from_config(config).studied_by(grid_study)


def run_critical_alpha_study(config: ClassifierConfig) -> RunResults:
    """Run `critical_alpha_study` on a config."""
    return ClassifierSetup.from_config(config).studied_by(critical_alpha_study)


def grid_study(setup: ClassifierSetup) -> RunResults:
    """Run a grid, for curves against α and, given development rows, a comparison on test rows."""
    study = setup.config.study
    systems = systems_of(study.systems or {})
    varied, against = study.vary, study.against
    grid = run_grid(setup, systems)

    results, figures = [], []
    metrics: dict[str, Any] = {}
    if tables.alpha_curves(grid):
        table, metrics["peaks"] = tables.peak_table(grid, varied)
        results.append(table)
        figures.append(tables.curve_figure(grid, varied))
    if against and all(start.development for start in grid.starts.values()):
        conditions = {
            condition: {name: tables.tuned(points) for name, points in by_system.items()}
            for condition, by_system in grid.points.items()
        }
        if varied.startswith("model") and len(conditions) > 1:
            conditions[ANY_MODEL] = {
                name: tables.tuned(
                    [point for by_system in grid.points.values() for point in by_system[name]]
                )
                for name in systems
            }
        table, metrics["comparison"] = tables.comparison_table(conditions, varied, against)
        results.append(table)
    metrics["points"] = tables.points_as_json(grid)
    return _with_configured_system(setup, results, figures, metrics)


def critical_alpha_study(setup: ClassifierSetup) -> RunResults:
    """Find the critical α under each condition, as in the 2009 paper's Table 3."""
    study = setup.config.study
    rows, records = [], []
    curve = {}
    for name, varied in track(list(setup.conditions()), "Conditions"):
        values = []
        for fold, split in enumerate(track(varied.splits, name)):
            start = initialize(split.training, varied.recipe.structure, setup.seed_of(fold))
            critical = find_critical_alpha(start, split.training, setup.fitter.trial, study.steps)
            values.append(critical.value)
        middle = math.exp(mean_over_folds(map(math.log, values)).value)
        rows.append((name, f"{middle:.2g}", f"{min(values):.2g} to {max(values):.2g}"))
        records.append({"condition": name, "critical_alpha": middle, "folds": values})
        curve[name] = Mean(middle)
    caption = "The α at which F_MMI turns from rising to falling; geometric mean over folds."
    table = Table("Critical α", (study.vary, "critical α", "range over folds"), rows, caption)
    figure = Figure(f"Critical α by {study.vary}", plots.bars(curve, "critical α"))
    figures = [figure, _around_critical_alpha(setup)]
    return _with_configured_system(setup, [table], figures, {"critical_alphas": records})


def _around_critical_alpha(setup: ClassifierSetup) -> Figure:
    """Plot the first fold's training at α = 0 and around its critical α, as Figure 3 does."""
    split = setup.splits[0]
    start = initialize(split.training, setup.recipe.structure, setup.seed_of(0))
    critical = find_critical_alpha(
        start, split.training, setup.fitter.trial, setup.config.study.steps
    )
    alphas = [float(f"{factor * critical.value:.2g}") for factor in AROUND_CRITICAL]
    fits = [setup.fitter(start, Objective("hybrid", x), split.training, split.test) for x in alphas]
    return replace(history_figure(fits, "test"), title="Training around the critical α")


def _with_configured_system(
    setup: ClassifierSetup,
    results: Sequence[Table],
    figures: Sequence[Figure],
    metrics: dict[str, Any],
) -> RunResults:
    tuned, validator = setup.train(0)
    split = setup.splits[0]
    if split.test is None:
        raise InputError("this study needs data.labeled")
    scored = FoldPredictions.on_test([tuned.fit.bank.predict(split.test.features)], [split])
    line, model = describe_model(tuned)
    objectives = dict.fromkeys([tuned.fit.objective.with_alpha(0.0), tuned.fit.objective])
    fits = [setup.fitter(tuned.start, o, split.training, split.test) for o in objectives]
    confusions = confusion_parts(scored, setup.source.dataset.classes)
    details = [*figures, history_figure(fits, "test"), *confusions]
    facts = {**setup.facts(), "Saved model": f"{line}; {scored.accuracy}% on the test rows"}
    report = Report(setup.config.title, facts, results, details)
    metrics = {**scored.as_json(), "scored_on": "test", **model, **metrics}
    metrics["development_error"] = development_error(tuned, validator)
    return RunResults(setup.classifier(tuned), metrics, report)
