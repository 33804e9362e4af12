"""The researcher's part of the report: every system's errors, and the papers' claims."""

from collections.abc import Mapping, Sequence
from typing import Any

from sslspeech.evaluation import plots
from sslspeech.evaluation.report import Figure, Table
from sslspeech.evaluation.significance import Mean, format_p, mean_over_folds
from sslspeech.self_training.results import (
    ALONE,
    BOUND,
    CHOSEN,
    SUPERVISED,
    SystemResult,
    SystemSummary,
    summaries,
)
from sslspeech.self_training.selection import RANKING_METHODS

# Where a study has a system of one of these names, every other is tested against it.
RIVALS = ("i_smoothing", "alpha_0")
CONFIDENCES = ("confidence", "posterior")
TITLES = {None: "", "m": "Men transcribed, women tested: ", "f": "Women transcribed, men tested: "}


def compared(
    folds: Sequence[Sequence[SystemResult]], gender: str | None, unit: str, scored_on: str
) -> tuple[dict[str, Any], list[Table], list[Figure]]:
    """Return the metrics, tables and figures that compare the systems of one condition."""
    rows = summaries(folds)
    prefix = TITLES[gender]
    systems = [_as_json(row, rows) for row in rows.values()]
    claims = _claims(rows)
    rate = "WER" if unit == "words" else "PER"
    tables = [_system_table(f"{prefix}{rate} by system", systems)]
    for baseline in CONFIDENCES:
        if pairs := claims[f"collective_against_{baseline}"]:
            tables.append(_pair_table(prefix, baseline, pairs))
    first_fold = (row.folds[0] for row in rows.values())
    has_curves = any(result.curve in RANKING_METHODS and result.scored for result in first_fold)
    figures = [_figure(prefix, rows, scored_on)] if has_curves else []
    return {"systems": systems, **claims}, tables, figures


def _as_json(row: SystemSummary, rows: Mapping[str, SystemSummary]) -> dict[str, Any]:
    """Return a system's entry in the metrics, with its tests against the start and its rivals.

    A system without a network is measured against the start and the bound without theirs.
    """
    first = row.folds[0]
    suffix = ALONE if first.alone and row.name != CHOSEN else ""
    start = rows[SUPERVISED + suffix]
    bound = rows.get(BOUND + suffix)
    gap = start.error.value - bound.error.value if bound else 0
    rivals = {}
    for kind in RIVALS:
        of_kind = (system for name, system in rows.items() if name.split()[0] == kind)
        rivals[kind] = next(of_kind, row)  # The row itself stands for no rival.
    if row.name.endswith(", picked"):
        rivals["random"] = rows[row.name.replace("picked", "random")]
    selected = [x.selected_error for x in row.folds if x.selected_error is not None]
    development_error = None
    if first.development is not None:
        development_error = mean_over_folds(x.development or 0 for x in row.folds).value
    return {
        "name": row.name,
        "selected": row.share,
        "selected_error": mean_over_folds(selected).value if selected else None,
        "gaussians": first.gaussians,
        "development_error": development_error,
        "test_error": first.test and row.error.value,
        "test_standard_error": first.test and row.error.error,
        "folds": [result.error for result in row.folds],
        "gap_recovered": 100 * (start.error.value - row.error.value) / gap if gap > 0 else None,
        "p_against_start": None if row is start else row.p_against(start),
        **{
            f"p_against_{kind}": None if rival is row else row.p_against(rival)
            for kind, rival in rivals.items()
        },
    }


def _claims(rows: Mapping[str, SystemSummary]) -> dict[str, Any]:
    """Return the figures that test the paper's claims for collective selection, where any can."""
    claims: dict[str, Any] = {}
    for baseline in CONFIDENCES:
        pairs: list[dict[str, Any]] = []
        for name, row in rows.items():
            rival = rows.get(name.replace("collective", baseline))
            if rival and rival is not row and row.folds[0].curve and row.folds[0].scored:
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
    on_curve = (row for row in rows.values() if row.folds[0].curve in (method, "all"))
    start = rows.get(SUPERVISED + ALONE, rows[SUPERVISED])
    return [start, *(row for row in on_curve if not row.name.startswith(CHOSEN))]


def _system_table(title: str, systems: Sequence[Mapping[str, Any]]) -> Table:
    def cells(x: Mapping[str, Any]) -> dict[str, str | None]:
        def shown(key: str, spec: str) -> str | None:
            return None if x.get(key) is None else format(x[key], spec)

        return {
            "system": x["name"],
            "selected (%)": shown("selected", ".0f"),
            "errors in those": shown("selected_error", ".1f"),
            "Gaussians": shown("gaussians", ","),
            "dev": shown("development_error", ".2f"),
            "test": shown("test_error", "")
            and str(Mean(x["test_error"], x["test_standard_error"])),
            "gap recovered (%)": shown("gap_recovered", ".0f"),
            **{
                f"p against {name}": shown(f"p_against_{name}", ".2g")
                for name in (*RIVALS, "random")
            },
            "p against the start": shown("p_against_start", ".2g"),
        }

    rows = [cells(system) for system in systems]
    header = [name for name in rows[0] if any(row[name] for row in rows)]
    caption = (
        "In percent; ± is the standard error over folds, and p is from a paired bootstrap. A "
        "baseline without a share selects as many utterances as collective selection does. A "
        "system without a network is measured against the start and the bound without theirs."
    )
    return Table(title, header, [[row[name] or "" for name in header] for row in rows], caption)


def _pair_table(prefix: str, baseline: str, pairs: Sequence[Mapping[str, Any]]) -> Table:
    rows = []
    for pair in pairs:
        p = format_p(pair["p"]) if pair["p"] else ""
        errors = f"{pair['collective']:.2f}", f"{pair[baseline]:.2f}"
        rows.append((f"{pair['selected']:.0f}", *errors, p))
    header = ("selected (%)", "collective", baseline, "p")
    return Table(f"{prefix}Errors at equal amounts", header, rows, "After one round.")


def _figure(prefix: str, rows: Mapping[str, SystemSummary], scored_on: str) -> Figure:
    methods = dict.fromkeys(row.folds[0].curve or "" for row in rows.values())
    lines = {
        method: {row.share: Mean(100 - row.error.value) for row in _points(rows, method)}
        for method in methods
        if method in RANKING_METHODS
    }
    names = (name + ALONE if name + ALONE in rows else name for name in (SUPERVISED, BOUND, CHOSEN))
    levels = {
        name.removesuffix(ALONE): 100 - rows[name].error.value for name in names if name in rows
    }
    cutoff = rows["collective"].share if "collective" in rows else None
    svg = plots.selection_curves(lines, levels, cutoff)
    caption = f"On the {scored_on} speech, after one round from the supervised start."
    return Figure(f"{prefix}Accuracy against the share selected", svg, caption)
