"""One run: a config in, a run folder out."""

import json
import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from sslspeech import ranks
from sslspeech.errors import InputError
from sslspeech.experiments import (
    accommodation,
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
from sslspeech.experiments.run_folder import RunFolder
from sslspeech.experiments.setup import Setup
from sslspeech.precision import repeatable
from sslspeech.training.checkpoints import keeping
from sslspeech.training.processes import in_processes, under_torchrun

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
    "accommodation": accommodation.run,
    "retrieval": retrieval.run,
}


def run(config: DictConfig, folder: Path, overrides: Sequence[str] = ()) -> dict[str, Any]:
    """Run the configured study into `folder`, print its results, and return its metrics.

    Under torchrun nothing is returned, since only one node may see the folder.
    """
    settings: Any = OmegaConf.to_container(config, resolve=True)
    if settings["study"]["name"] not in STUDIES:
        raise InputError(f"study.name must be one of {', '.join(STUDIES)}")
    in_processes(settings["trainer"], partial(_run, settings, folder, list(overrides)))
    return {} if under_torchrun() else dict(json.loads((folder / "metrics.json").read_bytes()))


def _run(settings: dict[str, Any], path: Path, overrides: list[str]) -> None:
    started, folder = time.perf_counter(), RunFolder(path, settings)

    def finish() -> None:
        seconds = round(time.perf_counter() - started, 2)
        about = {"experiment": settings["name"], "overrides": overrides, "seconds": seconds}
        findings.report.notes = warnings
        folder.finish(findings, about | findings.metrics)
        findings.report.print()
        print(f"\nModel: {path / 'model'}\nReport: {path / 'report.html'}")

    try:
        if ranks.from_first(folder.begin):
            with _collecting_warnings() as warnings, keeping(folder.checkpoints), repeatable():
                findings = STUDIES[settings["study"]["name"]](settings)
            ranks.from_first(finish)
    finally:
        folder.release()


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
