"""The figures and tables that test the paper's claims for collective selection."""

from collections.abc import Mapping, Sequence
from typing import Any

from sslspeech.evaluation import plots
from sslspeech.evaluation.report import Figure, Table
from sslspeech.evaluation.significance import Mean, format_p
from sslspeech.recognition.reports.systems import CHOSEN, TITLES, SystemSummary, summaries
from sslspeech.recognition.selection.selector import RANKING_METHODS
from sslspeech.recognition.stages.results import ALONE, BOUND, SUPERVISED, StageResult
from sslspeech.training.results import RunResults

CONFIDENCES = ("confidence", "posterior")
SECOND_ITERATION = "collective, second iteration"


def add_claims(
    results: RunResults, folds: Sequence[Sequence[StageResult]], gender: str | None
) -> None:
    """Add the metrics, tables and figure that compare one condition's methods of selection."""
    rows, prefix, report = summaries(folds), TITLES[gender], results.report
    claims = _claims(rows)
    (results.metrics["labeled_gender"][gender] if gender else results.metrics).update(claims)
    for baseline in CONFIDENCES:
        if pairs := claims[f"collective_against_{baseline}"]:
            report.results = [*report.results, _pair_table(prefix, baseline, pairs)]
    if any(result.method in RANKING_METHODS and result.scored for result in folds[0]):
        report.details = [_figure(prefix, rows, results.metrics["scored_on"]), *report.details]


def _claims(rows: Mapping[str, SystemSummary]) -> dict[str, Any]:
    """Return the figures that test the paper's claims for collective selection, where any can."""
    claims: dict[str, Any] = {}
    for baseline in CONFIDENCES:
        pairs: list[dict[str, Any]] = []
        for name, row in rows.items():
            rival = rows.get(name.replace("collective", baseline))
            if rival and rival is not row and row.folds[0].method and row.folds[0].scored:
                errors = {"collective": row.error.value, baseline: rival.error.value}
                pairs.append({"selected": row.share, **errors, "p": row.p_against(rival)})
        claims[f"collective_against_{baseline}"] = sorted(pairs, key=lambda x: x["selected"])
    if "collective" in rows:
        peak = min(_points(rows, "collective"), key=lambda row: row.error.value)
        for name, row in (("cutoff", rows["collective"]), ("peak", peak)):
            claims[name] = {"selected": row.share, "error": row.folds[0].error and row.error.value}
    return claims


def _points(rows: Mapping[str, SystemSummary], method: str) -> list[SystemSummary]:
    """Return the systems on a method's curve, with the supervised start first."""
    if method == SECOND_ITERATION:  # It starts from another model.
        return [row for row in rows.values() if row.folds[0].method == method]
    on_curve = (row for row in rows.values() if row.folds[0].method in (method, "all"))
    start = rows.get(SUPERVISED + ALONE, rows[SUPERVISED])
    return [start, *(row for row in on_curve if not row.name.startswith(CHOSEN))]


def _pair_table(prefix: str, baseline: str, pairs: Sequence[Mapping[str, Any]]) -> Table:
    rows = []
    for pair in pairs:
        p = format_p(pair["p"]) if pair["p"] else ""
        errors = f"{pair['collective']:.2f}", f"{pair[baseline]:.2f}"
        rows.append((f"{pair['selected']:.0f}", *errors, p))
    header = ("selected (%)", "collective", baseline, "p")
    return Table(f"{prefix}Errors at equal amounts", header, rows, "After one round.")


def _figure(prefix: str, rows: Mapping[str, SystemSummary], scored_on: str) -> Figure:
    methods = dict.fromkeys(row.folds[0].method or "" for row in rows.values())
    lines = {
        method: {row.share: Mean(100 - row.error.value) for row in _points(rows, method)}
        for method in methods
        if method in (*RANKING_METHODS, SECOND_ITERATION)
    }
    names = (name + ALONE if name + ALONE in rows else name for name in (SUPERVISED, BOUND, CHOSEN))
    levels = {
        name.removesuffix(ALONE): 100 - rows[name].error.value for name in names if name in rows
    }
    cutoff = rows["collective"].share if "collective" in rows else None
    svg = plots.selection_curves(lines, levels, cutoff)
    caption = f"On the {scored_on} speech, after one round from the supervised start."
    if SECOND_ITERATION in lines:
        caption += " The second iteration goes on from the first one's model at its cutoff."
    return Figure(f"{prefix}Accuracy against the share selected", svg, caption)
