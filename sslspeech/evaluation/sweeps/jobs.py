"""The jobs in sweeps' folders: what each was set to, and how it did."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from sslspeech.errors import InputError

ERRORS_FILE = "errors.json"
FIGURES = ("accuracy", "development_error", "development_cer", "wer", "cer", "per")
# These change where a job runs and writes, and not what it finds.
INCIDENTAL_KEYS = ("output_dir", "resume", "checkpoint_seconds")


@dataclass(frozen=True)
class Job:
    """A finished job. Its figures are those of what its settings trained, whatever it saved.

    Attributes:
        settings: The value of each key that any of the jobs was given, as text.
        figures: Those of `FIGURES` that it has, in percent.
        errors: The errors in each scored utterance or row. Jobs of earlier releases have none.
    """

    name: str
    settings: Mapping[str, str]
    seed: str
    metrics: Mapping[str, Any]
    figures: Mapping[str, float]
    errors: Mapping[str, int]

    @property
    def saved(self) -> str:
        """The stage or system that it kept as its model, if it chose one."""
        return self.metrics.get("saved_stage") or self.metrics.get("saved_system") or ""


@dataclass(frozen=True)
class Jobs:
    """The jobs of some sweeps.

    Attributes:
        scored: The finished jobs that have figures, with only the settings in which they differ.
        unscored: The names of those that have no accuracy, as when nothing was held out.
        unfinished: The names of those that failed, were stopped or are still running.
    """

    scored: Sequence[Job]
    unscored: Sequence[str]
    unfinished: Sequence[str]

    @classmethod
    def read(cls, sweeps: Sequence[Path]) -> "Jobs":
        """Read the jobs in these folders. A single run's folder counts as one job."""
        sweeps = list({sweep.resolve(): sweep for sweep in sweeps}.values())
        folders = {
            job.name if len(sweeps) == 1 else job.as_posix(): job
            for sweep in sweeps
            for job in _job_folders(sweep)
        }
        finished = {name: x for name, x in folders.items() if (x / "metrics.json").is_file()}
        metrics = {name: _read(x / "metrics.json") for name, x in finished.items()}
        scored = {name: x for name, x in metrics.items() if x["accuracy"] is not None}
        keys = list(dict.fromkeys(key for x in scored.values() for key in _overrides(x)))
        jobs = [_job(name, folders[name], x, keys) for name, x in scored.items()]
        swept = [key for key in keys if len({job.settings[key] for job in jobs}) > 1]
        jobs = [replace(job, settings={key: job.settings[key] for key in swept}) for job in jobs]
        unscored = [name for name in finished if name not in scored]
        return cls(jobs, unscored, [name for name in folders if name not in finished])


def errors_file(rates: Mapping[str, float], errors: Mapping[str, int]) -> dict[str, str]:
    """Return the file in which a run leaves a sweep its error rates, and each item's errors."""
    content = {"rates": rates, "by_item": errors}
    return {ERRORS_FILE: json.dumps(content, ensure_ascii=False) + "\n"}


def _job_folders(sweep: Path) -> list[Path]:
    if not sweep.is_dir():
        raise InputError(f"{sweep} is not a folder")
    if (sweep / "metrics.json").is_file():
        return [sweep]
    folders = (x for x in sweep.iterdir() if x.is_dir())
    jobs = (x for x in folders if x.name.isdigit() or (x / "config.yaml").is_file())
    return sorted(jobs, key=lambda job: job.name.zfill(9))


def _job(name: str, folder: Path, metrics: Mapping[str, Any], keys: Sequence[str]) -> Job:
    config, overrides = _read(folder / "config.yaml"), _overrides(metrics)
    settings = {key: _value(config, key, overrides) for key in keys}
    if (folder / ERRORS_FILE).is_file():
        stored = _read(folder / ERRORS_FILE)
        rates, errors = stored["rates"], stored["by_item"]
    else:
        rates, errors = _earlier_rates(metrics), {}
    given = {**metrics, "wer": None, "cer": None, **rates}  # Those in `metrics` are the saved ones.
    figures = {figure: given[figure] for figure in FIGURES if given.get(figure) is not None}
    return Job(name, settings, str(config["seed"]), metrics, figures, errors)


def _earlier_rates(metrics: Mapping[str, Any]) -> dict[str, float | None]:
    """Return the rates of a job of a release that wrote no `ERRORS_FILE`."""
    if "fine_tuning" not in metrics:
        return {name: metrics.get(name) for name in ("wer", "cer") if "stages" in metrics}
    last, scored_on = metrics["stages"][-1], metrics["scored_on"]
    error, cer = last[f"{scored_on}_error"], last.get(f"{scored_on}_cer")
    rates = {"per": error} if cer is None else {"wer": error, "cer": cer}
    development = {name: last.get(name) for name in ("development_error", "development_cer")}
    return {"accuracy": 100 - error, **rates, **development}


def _overrides(metrics: Mapping[str, Any]) -> dict[str, str]:
    given = dict(item.lstrip("+").partition("=")[::2] for item in metrics["overrides"])
    return {key: value for key, value in given.items() if key not in INCIDENTAL_KEYS}


def _value(config: Any, key: str, overrides: Mapping[str, str]) -> str:
    """Return a key's value, given or by default. Only the command line names a config group's.

    A value that follows another key, such as `runs/${seed}`, stays as it was typed.
    """
    typed = overrides.get(key, "").replace("\\{", "{").replace("\\}", "}")  # A sweep escapes them.
    if "${" in typed:
        return typed
    for part in key.split("."):
        config = config.get(part, {}) if isinstance(config, dict) else {}
    if isinstance(config, dict):
        return overrides.get(key, "")
    if isinstance(config, float) and config.is_integer():
        return str(int(config))
    return config if isinstance(config, str) else json.dumps(config, ensure_ascii=False)


def _read(path: Path) -> Any:
    try:
        return (json.loads if path.suffix == ".json" else yaml.safe_load)(path.read_bytes())
    except (ValueError, yaml.YAMLError) as error:
        raise InputError(f"{path} is damaged: {error}") from None
