"""The summary of a Hydra multirun: one table and one plot across its jobs."""

import filecmp
import json
import shutil
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from sslspeech.data.formats.csv_output import format_csv
from sslspeech.evaluation import plots
from sslspeech.evaluation.report import Figure, Report, Table
from sslspeech.evaluation.significance import Mean
from sslspeech.models.storage import ENCODER_FILES
from sslspeech.runtime.files import staged
from sslspeech.runtime.outputs import OutputFiles
from sslspeech.training.checkpoints import SHARED_FOLDER

ALPHA = "objective.alpha"


class SweepSummary(Callback):
    """Writes `summary.csv` and `report.html` beside the jobs' folders, and links their encoders."""

    def on_job_end(self, config: DictConfig, job_return: Any, **kwargs: Any) -> None:
        if config.hydra.mode == RunMode.MULTIRUN:
            link_encoders(Path(config.hydra.sweep.dir))

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        link_encoders(Path(config.hydra.sweep.dir))
        summarize(Path(config.hydra.sweep.dir))
        remove_shared_checkpoints(Path(config.hydra.sweep.dir))


def remove_shared_checkpoints(folder: Path) -> None:
    """Remove the checkpoints that the jobs share, unless an unfinished job may resume from them."""
    if not any(folder.glob("*/checkpoints")):
        shutil.rmtree(folder / SHARED_FOLDER, ignore_errors=True)


def link_encoders(folder: Path) -> None:
    """Make the jobs' copies of an encoder hard links to one file, where the disk allows it."""
    firsts: dict[str, Path] = {}
    for path in sorted(folder.glob(f"*/model/{ENCODER_FILES}")):
        first = firsts.setdefault(path.name, path)
        with suppress(OSError):
            if not path.samefile(first) and filecmp.cmp(path, first, shallow=False):
                with staged(path, durable=False) as draft:
                    draft.hardlink_to(first)


def summarize(folder: Path) -> None:
    """Compare the finished runs in `folder` by the overrides in which they differ."""
    paths = sorted(folder.glob("*/metrics.json"), key=lambda p: p.parent.name.zfill(9))
    jobs = {path.parent.name: json.loads(path.read_bytes()) for path in paths}
    jobs = {name: job for name, job in jobs.items() if job["accuracy"] is not None}
    if not jobs:
        return
    settings = [
        dict(item.lstrip("+").partition("=")[::2] for item in job["overrides"])
        for job in jobs.values()
    ]
    keys = list(dict.fromkeys(key for job in settings for key in job))
    swept = [key for key in keys if len({job.get(key) for job in settings}) > 1]
    points = [{key: job.get(key, "") for key in swept} for job in settings]
    means = [Mean(job["accuracy"], job.get("accuracy_error")) for job in jobs.values()]

    labels = [(name, *point.values()) for name, point in zip(jobs, points, strict=True)]
    errors = [job.get("development_error") for job in jobs.values()]
    # A job's figures are those of what its settings trained, though it may save an earlier stage.
    saved = [job.get("saved_stage") or job.get("saved_system") or "" for job in jobs.values()]
    columns = {"saved": saved} if any(saved) else {}
    shown = ["" if error is None else f"{error:.2f}" for error in errors]
    table = Table(
        "Jobs",
        ("job", *swept, "development error (%)", "accuracy (%)", *columns),
        [
            (*label, *row)
            for label, *row in zip(labels, shown, means, *columns.values(), strict=True)
        ],
        "Choose by the development error. The accuracy, ± its standard error over folds, is on the "
        "test data where there is any.",
    )
    scored = {name: error for name, error in zip(jobs, errors, strict=True) if error is not None}
    facts = (
        {"Best on development data": f"job {min(scored, key=scored.__getitem__)}"} if scored else {}
    )
    report = Report(f"Sweep of {len(jobs)} jobs", facts, [table], [_figure(points, means)])
    header = ("job", *swept, "accuracy", "accuracy_error", "development_error", *columns)
    rows = zip(labels, means, errors, *columns.values(), strict=True)
    lines = [(*label, *mean, *rest) for label, mean, *rest in rows]
    files = OutputFiles()
    summary = files.write(folder / "summary.csv", format_csv(header, lines))
    page = files.write(folder / "report.html", report.html())
    report.print()
    print(f"\nSummary: {summary}\nReport: {page}")


def _figure(points: Sequence[Mapping[str, str]], means: Sequence[Mean]) -> Figure:
    """Curves along α, or else along another numeric key; without one, a point per job."""
    numeric = [key for key in points[0] if all(_is_float(point[key]) for point in points)]
    axis = ALPHA if ALPHA in numeric else next(iter(numeric), None)
    names = [", ".join(f"{k}={v}" for k, v in point.items() if k != axis) for point in points]
    if axis is None:
        return Figure("Accuracy", plots.bars(dict(zip(names, means, strict=True)), "accuracy (%)"))
    lines: dict[str, dict[float, Mean]] = {}
    for name, point, mean in zip(names, points, means, strict=True):
        lines.setdefault(name, {})[float(point[axis])] = mean
    return Figure(f"Accuracy against {axis}", plots.curves({"": lines}, axis, "accuracy (%)"))


def _is_float(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
