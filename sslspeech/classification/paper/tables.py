"""The papers' tables and curves, drawn from a grid."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from sslspeech.classification.paper.grid import Grid, Point
from sslspeech.classification.report import FoldPredictions
from sslspeech.evaluation import plots
from sslspeech.evaluation.report import Figure, Table
from sslspeech.evaluation.significance import format_p


def alpha_curves(grid: Grid) -> dict[str, dict[str, list[Point]]]:
    """For each system that sweeps α alone, from zero: its points under each condition."""
    names = [
        name
        for name, points in next(iter(grid.points.values())).items()
        if len({_alpha(point) for point in points}) == len(points) > 1
        and min(map(_alpha, points)) == 0
    ]
    return {name: {key: systems[name] for key, systems in grid.points.items()} for name in names}


def peak_table(grid: Grid, varied: str) -> tuple[Table, list[dict[str, Any]]]:
    """The 2009 paper's Tables 1 and 2: accuracy at α = 0 and at the best α, also as JSON."""
    curves, rows, records = alpha_curves(grid), [], []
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
    """The 2009 paper's Figures 1 and 2."""
    panels = {
        name: {
            f"{key} ({grid.starts[key].accuracy.value:.1f})": {
                _alpha(p): p.accuracy for p in points
            }
            for key, points in conditions.items()
        }
        for name, conditions in alpha_curves(grid).items()
    }
    caption = f"On the {_scored_on(grid)}. Legend: {varied} (accuracy of the initial model)."
    return Figure("Accuracy against α", plots.curves(panels, "α", "accuracy (%)"), caption)


def tuned(points: Sequence[Point]) -> FoldPredictions:
    """On each fold, the test predictions of the point that is best on its development rows.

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
    """The 2008 paper's Tables 2 and 4: test error by system and condition, also as JSON."""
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
    caption = (
        "On the test rows, mean ± standard error over folds. Each system's settings are chosen on "
        "each fold's development rows. The change in error, and McNemar's p, are against "
        f"{'the better of ' * (len(against) > 1)}{' and '.join(against)}."
    )
    header = (varied, "system", "error (%)", "change", "p")
    return Table("Systems compared", header, rows, caption), records


def points_as_json(grid: Grid) -> list[dict[str, Any]]:
    """Every point's accuracies."""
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
