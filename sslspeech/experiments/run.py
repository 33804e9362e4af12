"""One run: a config in, a run folder out."""

import json
import logging
import platform
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from sslspeech import __version__
from sslspeech.errors import InputError
from sslspeech.experiments import (
    multilingual,
    paper_studies,
    recognition,
    retrieval,
    self_training,
    single,
    topics,
    units,
)
from sslspeech.experiments.findings import Findings
from sslspeech.experiments.setup import Setup
from sslspeech.files import write_text

Study = Callable[[Mapping[str, Any]], Findings]


def _classification(study: Callable[[Setup], Findings]) -> Study:
    def run_study(settings: Mapping[str, Any]) -> Findings:
        setup = Setup.from_config(settings)
        findings = study(setup)
        findings.metrics["skipped"] = dict(setup.source.skipped)
        return findings

    return run_study


STUDIES: dict[str, Study] = {
    "single": _classification(single.run),
    "grid": _classification(paper_studies.grid_study),
    "critical_alpha": _classification(paper_studies.critical_alpha_study),
    "recognition": recognition.run,
    "self_training": self_training.run,
    "units": units.run,
    "topics": topics.run,
    "multilingual": multilingual.run,
    "retrieval": retrieval.run,
}
PACKAGES = ("torch", "torchaudio", "lightning", "hydra-core", "numpy", "numba", "scikit-learn")


def run(config: DictConfig, folder: Path, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """Run the configured study into `folder`, print its results, and return its metrics.

    `metrics.json` is written last, so it marks a finished run.
    """
    settings: Any = OmegaConf.to_container(config, resolve=True)
    if (folder / "metrics.json").exists():
        if not settings["resume"]:
            raise InputError(f"{folder} holds a finished run; remove it, or set another output_dir")
        _require_same_config(settings, folder)
        print(f"This run is finished.\nReport: {folder / 'report.html'}")
        return dict(json.loads((folder / "metrics.json").read_bytes()))
    if settings["study"]["name"] not in STUDIES:
        raise InputError(f"study.name must be one of {', '.join(STUDIES)}")

    started, yaml = time.perf_counter(), OmegaConf.to_yaml(settings)
    with _collecting_warnings() as warnings:
        findings = STUDIES[settings["study"]["name"]](settings)

    for name, text in {
        "config.yaml": yaml,
        "versions.json": _json(_versions()),
        **findings.files,
    }.items():
        write_text(folder / name, text)
    findings.model.save(folder / "model")
    findings.report.notes, findings.report.config = warnings, yaml
    write_text(folder / "report.html", findings.report.html())
    metrics = {
        "experiment": settings["name"],
        "overrides": list(overrides),
        "seconds": round(time.perf_counter() - started, 2),
        **findings.metrics,
    }
    write_text(folder / "metrics.json", _json(metrics))
    findings.report.print()
    print(f"\nModel: {folder / 'model'}\nReport: {folder / 'report.html'}")
    return metrics


def _require_same_config(settings: dict[str, Any], folder: Path) -> None:
    before: Any = OmegaConf.to_container(OmegaConf.load(folder / "config.yaml"))
    compared = before.keys() - {"resume", "output_dir"}
    if changed := sorted(key for key in compared if before[key] != settings.get(key)):
        raise InputError(f"cannot resume {folder}: it was run with another {', '.join(changed)}")


def _json(value: object) -> str:
    return json.dumps(value, indent=1, ensure_ascii=False) + "\n"


def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in PACKAGES}
    return {"sslspeech": __version__, "python": platform.python_version(), **packages}


@contextmanager
def _collecting_warnings() -> Iterator[list[str]]:
    messages: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            messages.append(record.getMessage())

    handler, logger = Collector(logging.WARNING), logging.getLogger("sslspeech")
    logger.addHandler(handler)
    try:
        yield messages
    finally:
        logger.removeHandler(handler)
