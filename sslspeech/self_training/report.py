"""The report and metrics of a study of self-training."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sslspeech.evaluation import plots
from sslspeech.evaluation.report import Figure, Report, Table
from sslspeech.evaluation.significance import Mean, format_p, mean_over_folds, paired_bootstrap
from sslspeech.recognition.datasets import SpeechSource, describe_sets, describe_skipped
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.scoring import ScoredHypotheses
from sslspeech.self_training.folds import Fold
from sslspeech.self_training.selection import RANKING_METHODS
from sslspeech.training.results import RunResults

SUPERVISED, BOUND = "supervised start", "all transcripts"
BOUND_WITH_TEXT, CHOSEN = "all transcripts, in the LM too", "best on development"
TITLES = {None: "", "m": "Men transcribed, women tested: ", "f": "Women transcribed, men tested: "}


@dataclass
class SystemResult:
    """One system on one fold. `share` of the untranscribed utterances were selected."""

    name: str
    share: float = 0.0
    curve: str | None = None
    note: str = ""
    configured: bool = False
    gaussians: int = 0
    development: float | None = None
    test: ScoredHypotheses | None = None

    @property
    def is_bound(self) -> bool:
        """Whether it saw the hidden transcripts."""
        return self.name in (BOUND, BOUND_WITH_TEXT)

    @property
    def rank(self) -> float:
        """Lower is better."""
        return self.development or 0

    @property
    def error(self) -> float | None:
        """On the test speech, or else on the development speech."""
        return self.test.errors.rate if self.test else self.development


@dataclass(frozen=True)
class SystemSummary:
    """One system on every fold."""

    name: str
    folds: Sequence[SystemResult]

    @property
    def share(self) -> float:
        """Selected, in percent."""
        return 100 * mean_over_folds(x.share for x in self.folds).value

    @cached_property
    def error(self) -> Mean:
        """In percent; zero if nothing was scored."""
        return mean_over_folds(x.error or 0 for x in self.folds)

    def p_against(self, other: "SystemSummary") -> float | None:
        """By a paired bootstrap over test utterances, each with its errors in all folds."""
        differences: Counter[str] = Counter()
        for ours, theirs in zip(self.folds, other.folds, strict=True):
            if not (ours.test and theirs.test):
                return None
            differences.update(ours.test.mistakes)
            differences.subtract(theirs.test.mistakes)
        return paired_bootstrap(list(differences.values()))


def results_of(
    title: str,
    source: SpeechSource,
    fold: Fold,
    conditions: Mapping[str | None, Sequence[Sequence[SystemResult]]],
    saved: Recognizer,
    best: SystemResult,
) -> RunResults:
    """Everything that a run of `self_training` leaves."""
    rate = "WER" if saved.unit == "words" else "PER"
    scored_on = "test" if best.test else "development"
    tables, figures, described = [], [], {}
    for gender, folds in conditions.items():
        rows, prefix = _rows(folds), TITLES[gender]
        systems = [_as_json(row, rows) for row in rows.values()]
        described[gender or "all"] = {"systems": systems, **_claims(rows)}
        tables.append(_system_table(f"{prefix}{rate} by system", systems))
        has_curves = any(row.folds[0].curve in RANKING_METHODS for row in rows.values())
        if best.error is not None and has_curves:
            figures.append(_figure(prefix, rows, scored_on))
        if pairs := described[gender or "all"]["collective_against_confidence"]:
            tables.append(_pair_table(prefix, pairs))

    first = next(iter(conditions.values()))
    start, chosen = (_rows(first)[name] for name in (SUPERVISED, CHOSEN))
    facts = {
        "Data": source.description,
        "Utterances": describe_sets(fold.sets) + ", in the first fold" * (len(start.folds) > 1),
        "Start": "; ".join(x.note for x in start.folds),
        "Saved model": best.name
        + ", the best on development speech" * (best.development is not None),
    }
    facts |= describe_skipped(source.corpus)
    metrics: dict[str, Any] = {"accuracy": None, "saved_system": best.name}
    if best.error is not None:
        metrics |= {"error": chosen.error.value, "supervised_error": start.error.value}
        # A sweep compares the configured systems, whichever others are saved.
        own = SystemSummary("", [_best(x for x in fold if x.configured) for fold in first]).error
        metrics |= {"accuracy": 100 - own.value, "accuracy_error": own.error}
        metrics["scored_on"] = scored_on
    metrics |= described.get("all") or {"labeled_gender": described}
    metrics["skipped"] = source.corpus.skipped
    return RunResults(saved, metrics, Report(title, facts, tables, figures))


def _rows(folds: Sequence[Sequence[SystemResult]]) -> dict[str, SystemSummary]:
    """The systems that every fold has, and each fold's own best."""
    named = [{result.name: result for result in fold} for fold in folds]
    rows = {
        name: SystemSummary(name, [x[name] for x in named])
        for name in named[0]
        if all(name in x for x in named)
    }
    chosen = [_best(x for x in fold if not x.is_bound) for fold in folds]
    rows[CHOSEN] = SystemSummary(CHOSEN, chosen)
    return dict(sorted(rows.items(), key=lambda item: item[1].folds[0].is_bound))


def _best(results: Iterable[SystemResult]) -> SystemResult:
    return min(reversed(list(results)), key=lambda result: result.rank)


def _as_json(row: SystemSummary, rows: Mapping[str, SystemSummary]) -> dict[str, Any]:
    start, first = rows[SUPERVISED], row.folds[0]
    rival = rows.get("i_smoothing")
    gap = start.error.value - rows[BOUND].error.value if BOUND in rows else 0
    return {
        "name": row.name,
        "selected": row.share,
        "gaussians": first.gaussians,
        "development_error": None
        if first.development is None
        else mean_over_folds(x.development or 0 for x in row.folds).value,
        "test_error": first.test and row.error.value,
        "test_standard_error": first.test and row.error.error,
        "folds": [result.error for result in row.folds],
        "gap_recovered": 100 * (start.error.value - row.error.value) / gap if gap > 0 else None,
        "p_against_start": None if row is start else row.p_against(start),
        "p_against_i_smoothing": row.p_against(rival) if rival and rival is not row else None,
    }


def _claims(rows: Mapping[str, SystemSummary]) -> dict[str, Any]:
    """What the paper says of collective selection, as far as the systems can test it."""
    pairs: list[dict[str, Any]] = []
    for name, row in rows.items():
        rival = rows.get(name.replace("collective", "confidence"))
        if rival and rival is not row and row.folds[0].curve and row.folds[0].error is not None:
            errors = {"collective": row.error.value, "confidence": rival.error.value}
            pairs.append({"selected": row.share, **errors, "p": row.p_against(rival)})
    pairs.sort(key=lambda pair: pair["selected"])
    claims: dict[str, Any] = {"collective_against_confidence": pairs}
    if "collective" in rows:
        peak = min(_points(rows, "collective"), key=lambda row: row.error.value)
        for name, row in (("cutoff", rows["collective"]), ("peak", peak)):
            claims[name] = {"selected": row.share, "error": row.folds[0].error and row.error.value}
    return claims


def _points(rows: Mapping[str, SystemSummary], method: str) -> list[SystemSummary]:
    on_curve = (row for row in rows.values() if row.folds[0].curve in (method, "all"))
    return [rows[SUPERVISED], *(row for row in on_curve if row.name != CHOSEN)]


def _system_table(title: str, systems: Sequence[Mapping[str, Any]]) -> Table:
    def cells(x: Mapping[str, Any]) -> dict[str, str | None]:
        def shown(key: str, spec: str) -> str | None:
            return None if x[key] is None else format(x[key], spec)

        return {
            "system": x["name"],
            "selected (%)": shown("selected", ".0f"),
            "Gaussians": shown("gaussians", ","),
            "dev": shown("development_error", ".2f"),
            "test": shown("test_error", "")
            and str(Mean(x["test_error"], x["test_standard_error"])),
            "gap recovered (%)": shown("gap_recovered", ".0f"),
            "p against i_smoothing": shown("p_against_i_smoothing", ".2g"),
            "p against the start": shown("p_against_start", ".2g"),
        }

    rows = [cells(system) for system in systems]
    header = [name for name in rows[0] if any(row[name] for row in rows)]
    caption = (
        "In percent; ± is the standard error over folds, and p is from a paired bootstrap. A "
        "baseline without a share selects as many utterances as collective selection does."
    )
    return Table(title, header, [[row[name] or "" for name in header] for row in rows], caption)


def _pair_table(prefix: str, pairs: Sequence[Mapping[str, Any]]) -> Table:
    rows = []
    for x in pairs:
        p = format_p(x["p"]) if x["p"] else ""
        rows.append((f"{x['selected']:.0f}", f"{x['collective']:.2f}", f"{x['confidence']:.2f}", p))
    header = ("selected (%)", "collective", "confidence", "p")
    return Table(f"{prefix}Errors at equal amounts", header, rows, "After one round.")


def _figure(prefix: str, rows: Mapping[str, SystemSummary], scored_on: str) -> Figure:
    methods = dict.fromkeys(row.folds[0].curve or "" for row in rows.values())
    lines = {
        method: {row.share: Mean(100 - row.error.value) for row in _points(rows, method)}
        for method in methods
        if method in RANKING_METHODS
    }
    levels = {
        name: 100 - rows[name].error.value for name in (SUPERVISED, BOUND, CHOSEN) if name in rows
    }
    svg = plots.selection_curves(
        lines, levels, rows["collective"].share if "collective" in rows else None
    )
    caption = f"On the {scored_on} speech, after one round from the supervised start."
    return Figure(f"{prefix}Accuracy against the share selected", svg, caption)
