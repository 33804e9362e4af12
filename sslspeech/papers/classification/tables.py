"""The papers' tables and curves, drawn from a grid."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from sslspeech.classification.report import FoldPredictions
from sslspeech.evaluation import plots
from sslspeech.evaluation.report import Figure, Table
from sslspeech.evaluation.significance import format_p
from sslspeech.papers.classification.grid import Grid, Point


def alpha_curves(grid: Grid) -> dict[str, dict[str, list[Point]]]:
    """Return the points under each condition of each system that sweeps α alone, from zero."""
    curves = {}
    first_condition = next(iter(grid.points.values()))
    for name, points in first_condition.items():
        alphas = {_alpha(point) for point in points}
        if len(points) > 1 and len(alphas) == len(points) and min(alphas) == 0:
            curves[name] = {condition: systems[name] for condition, systems in grid.points.items()}
    return curves


def peak_table(grid: Grid, varied: str) -> tuple[Table, list[dict[str, Any]]]:
    """Tabulate accuracy at α = 0 and at the best α, as the 2009 paper's Tables 1 and 2 do.

    Returns the table, and its figures as JSON.
    """
    curves = alpha_curves(grid)
    rows, records = [], []
    for condition, start in grid.starts.items():
        row: list[object] = [condition, f"{start.accuracy.value:.2f}"]
        record: dict[str, Any] = {"condition": condition, "initial": start.accuracy.value}
        for name, points in curves.items():
            zero = min(points[condition], key=_alpha).accuracy.value
            peak = max(points[condition], key=lambda point: point.accuracy.value)
            gain = peak.accuracy.value - zero
            row += [f"{zero:.2f}", peak.accuracy, f"{_alpha(peak):g}", f"{gain:.2f}"]
            record[name] = {"alpha_0": zero, "best": peak.accuracy.value, "alpha": _alpha(peak)}
        rows.append(row)
        records.append(record)
    header = [varied, "initial"]
    for name in curves:
        header += [f"{name} α=0", "best", "at α", "Δ"]
    caption = (
        f"Accuracy (%) on the {_scored_on(grid)}, mean ± standard error over folds. As in the "
        "paper, best is the peak of the mean curve on those same rows."
    )
    return Table("The gain from unlabeled rows", header, rows, caption), records


def curve_figure(grid: Grid, varied: str) -> Figure:
    """Plot accuracy against α, as in the 2009 paper's Figures 1 and 2."""
    panels: dict[str, dict[str, plots.Curve]] = {}
    for name, conditions in alpha_curves(grid).items():
        panels[name] = {}
        for condition, points in conditions.items():
            legend = f"{condition} ({grid.starts[condition].accuracy.value:.1f})"
            panels[name][legend] = {_alpha(point): point.accuracy for point in points}
    caption = f"On the {_scored_on(grid)}. Legend: {varied} (accuracy of the initial model)."
    return Figure("Accuracy against α", plots.curves(panels, "α", "accuracy (%)"), caption)


def tuned(points: Sequence[Point]) -> FoldPredictions:
    """Return, for each fold, the test predictions of the point that is best on development rows.

    A system that can use unlabeled rows must use them, so its α = 0 does not compete.
    """
    points = [point for point in points if _alpha(point)] or points
    folds = range(len(points[0].development))
    winners = [max(points, key=lambda point: point.development[fold]) for fold in folds]
    predictions = [winner.test.predictions[fold] for fold, winner in enumerate(winners)]
    return FoldPredictions(predictions, points[0].test.labels, points[0].test.rows)


def comparison_table(
    conditions: Mapping[str, Mapping[str, FoldPredictions]], varied: str, against: Sequence[str]
) -> tuple[Table, dict[str, Any]]:
    """Tabulate test error by system and condition, as the 2008 paper's Tables 2 and 4 do.

    Returns the table, and its figures as JSON.
    """
    rows: list[list[object]] = []
    records: dict[str, Any] = {}
    for condition, systems in conditions.items():
        baseline = max(against, key=lambda name: systems[name].accuracy.value)
        records[condition] = {"baseline": baseline}
        for index, (name, scored) in enumerate(systems.items()):
            p = None if name == baseline else scored.p_against(systems[baseline])
            error = scored.accuracy._replace(value=100 - scored.accuracy.value)
            change = systems[baseline].accuracy.value - scored.accuracy.value
            tested = ["", ""] if p is None else [f"{change:+.2f}", format_p(p)]
            rows.append(["" if index else condition, name, error, *tested])
            records[condition][name] = {**scored.as_json(), "p": p}
    baselines = " and ".join(against)
    if len(against) > 1:
        baselines = f"the better of {baselines}"
    caption = (
        "On the test rows, mean ± standard error over folds. Each system's settings are chosen on "
        "each fold's development rows. The change in error, and McNemar's p, are against "
        f"{baselines}."
    )
    header = (varied, "system", "error (%)", "change", "p")
    return Table("Systems compared", header, rows, caption), records


def points_as_json(grid: Grid) -> list[dict[str, Any]]:
    """Return every point's accuracies on each fold, as JSON values."""
    return [
        {
            "condition": point.condition,
            "system": name,
            "objective": point.objective and asdict(point.objective),
            "development": list(point.development),
            "test": point.test.as_json()["folds"],
        }
        for systems in grid.points.values()
        for name, points in systems.items()
        for point in points
    ]


def _alpha(point: Point) -> float:
    return point.objective.alpha if point.objective else 0.0


def _scored_on(grid: Grid) -> str:
    has_development = next(iter(grid.starts.values())).development
    return "development rows" if has_development else "rows whose labels were hidden"
