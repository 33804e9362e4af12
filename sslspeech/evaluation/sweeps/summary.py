"""The tables, curves and page that compare the jobs of sweeps."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

from sslspeech.data.formats.csv_output import format_csv
from sslspeech.errors import InputError, name_some
from sslspeech.evaluation import plots
from sslspeech.evaluation.latex import format_latex
from sslspeech.evaluation.report import Figure, Report, Table
from sslspeech.evaluation.significance import Mean, format_p
from sslspeech.evaluation.sweeps.jobs import FIGURES, Job, Jobs
from sslspeech.evaluation.sweeps.settings import (
    ALPHA,
    Gain,
    Interval,
    Setting,
    best_on_development,
    gain_over_alpha_zero,
    settings_of,
)
from sslspeech.runtime.outputs import OutputFiles

log = logging.getLogger(__name__)

TITLES = {
    "development_error": "development error",
    "accuracy": "accuracy",
    "wer": "WER",
    "cer": "CER",
    "per": "PER",
}
ERROR_RATES = ("wer", "cer", "per")


def summarize(jobs: Jobs, folder: Path, overwrite: bool = False) -> None:
    """Write the comparison of `jobs` into `folder`, and print its tables."""
    left_out = {"Not finished": jobs.unfinished, "Without a figure": jobs.unscored}
    facts = {reason: f"job {', '.join(names)}" for reason, names in left_out.items() if names}
    if not jobs.scored:
        found = "".join(f"; {reason.lower()}: {names}" for reason, names in facts.items())
        raise InputError(f"no finished job has a figure to compare{found}")
    if jobs.unfinished:
        log.warning(
            "job %s did not finish, and has no part in the means", name_some(jobs.unfinished)
        )
    settings = settings_of(jobs.scored)
    gains = [gain_over_alpha_zero(setting, settings) for setting in settings]
    if len(settings) > 1 and (best := best_on_development(settings)):
        facts["Best on development data"] = _named(best.values)
    shown = _shown_figures(jobs.scored)
    means = _means_table(settings, gains, shown)
    contents: dict[str, str | bytes] = {
        "summary.csv": _jobs_csv(jobs.scored),
        "means.csv": _means_csv(settings, gains),
        "means.tex": format_latex(means),
    }
    figure, drawings = _curve(settings, shown)
    contents |= {f"curve.{suffix}": drawing for suffix, drawing in drawings.items()}
    tables = [_jobs_table(jobs.scored, shown), means]
    report = Report(f"Sweep of {len(jobs.scored)} jobs", facts, tables, [figure])
    contents["report.html"] = report.html()
    files = OutputFiles(overwrite)
    paths = {name: files.write(folder / name, content) for name, content in contents.items()}
    report.print()
    print(f"\nSummary: {paths['summary.csv']}\nReport: {paths['report.html']}")


def _shown_figures(jobs: Sequence[Job]) -> list[str]:
    """Return a recognizer's error rates where all jobs have them, and otherwise the accuracy."""
    return [rate for rate in ERROR_RATES if all(rate in x.figures for x in jobs)] or ["accuracy"]


def _named(values: Mapping[str, str]) -> str:
    return ", ".join(f"{key}={value}" for key, value in values.items())


def _jobs_csv(jobs: Sequence[Job]) -> str:
    columns: dict[str, list[object]] = {
        "job": [job.name for job in jobs],
        **{key: [job.settings[key] for job in jobs] for key in jobs[0].settings},
        "accuracy": [job.figures["accuracy"] for job in jobs],
        "accuracy_error": [job.metrics.get("accuracy_error") for job in jobs],
        "development_error": [job.figures.get("development_error") for job in jobs],
    }
    for figure in FIGURES:
        if any(figure in job.figures for job in jobs):
            columns[figure] = [job.figures.get(figure) for job in jobs]
    if any(job.saved for job in jobs):
        columns["saved"] = [job.saved for job in jobs]
    return format_csv(list(columns), zip(*columns.values(), strict=True))


def _means_csv(settings: Sequence[Setting], gains: Sequence[Gain | None]) -> str:
    figures = [figure for figure in FIGURES if any(x.interval(figure) for x in settings)]
    header = [*settings[0].values, "seeds"]
    header += [f"{figure}{end}" for figure in figures for end in ("", "_low", "_high")]
    rows = []
    nothing = (None, None, None)
    for setting, gain in zip(settings, gains, strict=True):
        cells = (cell for figure in figures for cell in setting.interval(figure) or nothing)
        rows.append([*setting.values.values(), len(setting.jobs), *cells, *(gain or nothing)])
    return format_csv([*header, "gain", "p", "paired_over"], rows)


def _jobs_table(jobs: Sequence[Job], shown: Sequence[str]) -> Table:
    has_saved = any(job.saved for job in jobs)
    titles = [f"{TITLES[figure]} (%)" for figure in ("development_error", *shown)]
    rows = []
    for job in jobs:
        error = job.figures.get("development_error")
        cells = {figure: Mean(job.figures[figure]) for figure in shown}
        if "accuracy" in cells:
            cells["accuracy"] = Mean(job.figures["accuracy"], job.metrics.get("accuracy_error"))
        row = [job.name, *job.settings.values(), "" if error is None else Mean(error)]
        rows.append([*row, *cells.values(), *[job.saved] * has_saved])
    header = ["job", *jobs[0].settings, *titles, *["saved"] * has_saved]
    caption = (
        "Choose by the development error. The other figures are on the test data where there is "
        "any, and ± is the standard error over folds."
    )
    return Table("Jobs", header, rows, caption)


def _means_table(
    settings: Sequence[Setting], gains: Sequence[Gain | None], shown: Sequence[str]
) -> Table:
    figures = ("development_error", *shown)
    header = [*settings[0].values, "seeds", *(f"{TITLES[figure]} (%)" for figure in figures)]
    rows: list[list[object]] = [
        [*x.values.values(), len(x.jobs), *(x.interval(figure) or "" for figure in figures)]
        for x in settings
    ]
    caption = "Means over seeds. ± gives the 95% interval."
    if any(gains):
        header += ["gain", "p", "paired over"]
        caption += " The gain is in points of accuracy, or of WER or PER, over α = 0."
        for row, gain in zip(rows, gains, strict=True):
            p = "" if gain is None or gain.p is None else format_p(gain.p)
            row += [f"{gain.points:+.2f}", p, gain.paired_over] if gain else ["", "", ""]
    return Table("Settings", header, rows, caption)


def _curve(settings: Sequence[Setting], shown: Sequence[str]) -> tuple[Figure, dict[str, bytes]]:
    """Draw curves along α, or else along another numeric key. Without one, draw points."""
    numeric = [key for key in settings[0].values if all(_is_float(x.values[key]) for x in settings)]
    axis = ALPHA if ALPHA in numeric else next(iter(numeric), None)
    panels: dict[str, dict[str, dict[float | str, Interval]]] = {}
    for figure in shown:
        lines = panels[f"{TITLES[figure]} (%)"] = {}
        for setting in settings:
            others = _named({key: x for key, x in setting.values.items() if key != axis})
            line, place = (others, float(setting.values[axis])) if axis else ("", others)
            if interval := setting.interval(figure):
                lines.setdefault(line, {})[place] = interval
    drawings = plots.bands(panels, "α" if axis == ALPHA else axis or "")
    title = " and ".join(TITLES[figure] for figure in shown)
    title = title[0].upper() + title[1:] + (f" against {axis}" if axis else "")
    caption = "The bands are 95% intervals over seeds."
    return Figure(title, drawings["svg"].decode(), caption), drawings


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
