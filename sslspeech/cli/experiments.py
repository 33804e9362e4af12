"""Running the experiment that a config names, into a run folder."""

import json
import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from sslspeech.classification import experiment as classification
from sslspeech.classification.paper import experiment as classification_paper
from sslspeech.classification.setup import ClassifierSetup
from sslspeech.errors import InputError
from sslspeech.fine_tuning import experiment as fine_tuning
from sslspeech.recognition import experiment as recognition
from sslspeech.retrieval.accommodation import experiment as accommodation
from sslspeech.retrieval.multilingual import experiment as multilingual
from sslspeech.retrieval.paper import experiment as retrieval_paper
from sslspeech.runtime import ranks
from sslspeech.runtime.precision import repeatable
from sslspeech.self_training import experiment as self_training
from sslspeech.topics import experiment as topics
from sslspeech.topics.paper.ladder import Ladder
from sslspeech.training.checkpoints import use_checkpoints
from sslspeech.training.processes import in_processes, under_torchrun
from sslspeech.training.results import RunResults
from sslspeech.training.run_folder import RunFolder
from sslspeech.training.stopping import stopping_on_signals
from sslspeech.units import experiment as units

Study = Callable[[Mapping[str, Any]], RunResults]


def _classification(study: Callable[[ClassifierSetup], RunResults]) -> Study:
    def run_study(settings: Mapping[str, Any]) -> RunResults:
        setup = ClassifierSetup.from_config(settings)
        results = study(setup)
        results.metrics["skipped"] = dict(setup.source.skipped)
        return results

    return run_study


STUDIES: dict[str, Study] = {
    "single": _classification(classification.run),
    "grid": _classification(classification_paper.grid_study),
    "critical_alpha": _classification(classification_paper.critical_alpha_study),
    "recognition": recognition.run,
    "self_training": self_training.run,
    "fine_tuning": fine_tuning.run,
    "units": units.run,
    "topics": lambda x: (Ladder if x["study"]["ladder"] else topics.TopicStudy)(x).run(),
    "multilingual": multilingual.run,
    "accommodation": accommodation.run,
    "retrieval": retrieval_paper.run,
}


def run(
    config: DictConfig, folder: Path, overrides: Sequence[str] = (), sweep: Path | None = None
) -> dict[str, Any]:
    """Run the configured study into `folder`, print its results, and return its metrics.

    Under torchrun nothing is returned, since only one node may see the folder.

    Args:
        sweep: The folder of the sweep that this run is a job of, if it is one.
    """
    settings: Any = OmegaConf.to_container(config, resolve=True)
    if settings["study"]["name"] not in STUDIES:
        raise InputError(f"study.name must be one of {', '.join(STUDIES)}")
    advice = f"repeat the command with resume=true output_dir={sweep or folder}"
    with stopping_on_signals(f"the run was stopped; to go on, {advice}"):
        in_processes(settings["trainer"], partial(_run, settings, folder, list(overrides), sweep))
    return {} if under_torchrun() else dict(json.loads((folder / "metrics.json").read_bytes()))


def _run(
    settings: dict[str, Any], path: Path, overrides: list[str], sweep: Path | None = None
) -> None:
    started, folder = time.perf_counter(), RunFolder(path, settings, sweep)

    def finish() -> None:
        seconds = round(time.perf_counter() - started, 2)
        about = {"experiment": settings["name"], "overrides": overrides, "seconds": seconds}
        results.report.notes = warnings
        folder.finish(results, about | results.metrics)
        results.report.print()
        print(f"\nModel: {path / 'model'}\nReport: {path / 'report.html'}")

    try:
        if ranks.on_rank_zero(folder.begin):
            with (
                _collecting_warnings() as warnings,
                use_checkpoints(folder.checkpoints),
                repeatable(),
            ):
                results = STUDIES[settings["study"]["name"]](
                    ranks.on_rank_zero(folder.study_settings)
                )
            ranks.on_rank_zero(finish)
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
