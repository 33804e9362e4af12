"""The scores of the systems that a study of self-training has trained, fold by fold."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sslspeech.evaluation.report import Table
from sslspeech.evaluation.significance import Mean, mean_over_folds, paired_bootstrap
from sslspeech.recognition.stages.results import ALONE, BOUND, SUPERVISED, StageResult, best_of

CHOSEN = "best on development"  # Each fold's best system that saw no hidden transcript.
# Where a study has a system of one of these names, every other is tested against it.
RIVALS = ("i_smoothing", "alpha_0")
TITLES = {None: "", "m": "Men transcribed, women tested: ", "f": "Women transcribed, men tested: "}


@dataclass(frozen=True)
class SystemSummary:
    """The scores of one system on every fold."""

    name: str
    folds: Sequence[StageResult]

    @property
    def share(self) -> float:
        """The percentage of the untranscribed utterances that were selected, over the folds."""
        return 100 * mean_over_folds(x.share for x in self.folds).value

    @cached_property
    def error(self) -> Mean:
        """The mean error rate over the folds, in percent; zero if nothing was scored."""
        return mean_over_folds(x.error or 0 for x in self.folds)

    def p_against(self, other: "SystemSummary") -> float | None:
        """Return the p-value of the difference from `other`, or None if either is unscored.

        It is from a paired bootstrap over the scored utterances, each with its errors in all folds.
        """
        differences: Counter[str] = Counter()
        for ours, theirs in zip(self.folds, other.folds, strict=True):
            if not (ours.scored and theirs.scored):
                return None
            differences.update(ours.scored.mistakes)
            differences.subtract(theirs.scored.mistakes)
        return paired_bootstrap(list(differences.values()))


def summaries(folds: Sequence[Sequence[StageResult]]) -> dict[str, SystemSummary]:
    """Return, by name, a summary of each system that every fold has, and of the folds' best."""
    folds_by_name = [{result.name: result for result in fold} for fold in folds]
    rows = {
        name: SystemSummary(name, [fold[name] for fold in folds_by_name])
        for name in folds_by_name[0]
        if all(name in fold for fold in folds_by_name)
    }
    fair = [[x for x in fold if not x.saw_hidden] for fold in folds]
    rows[CHOSEN] = SystemSummary(CHOSEN, [best_of(fold) for fold in fair])
    if SUPERVISED + ALONE in rows:
        chosen = [best_of(x for x in fold if x.alone) for fold in fair]
        rows[CHOSEN + ALONE] = SystemSummary(CHOSEN + ALONE, chosen)
    return dict(sorted(rows.items(), key=lambda item: item[1].folds[0].saw_hidden))


def system_metrics(row: SystemSummary, rows: Mapping[str, SystemSummary]) -> dict[str, Any]:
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
        development_error = mean_over_folds(
            x.development.errors.rate for x in row.folds if x.development
        ).value
    return {
        "name": row.name,
        "selected": row.share,
        "selected_error": mean_over_folds(selected).value if selected else None,
        "gaussians": first.recognizer.acoustic.hmm.mixtures.gaussians.count,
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


def system_table(title: str, systems: Sequence[Mapping[str, Any]]) -> Table:
    """Return the table of what `system_metrics` gave for each system."""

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
