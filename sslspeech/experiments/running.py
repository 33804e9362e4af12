"""Running the experiment that a config names, into a run folder."""

import json
import logging
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import DictConfig, OmegaConf

from sslspeech.classification import experiment as classification
from sslspeech.classification.config import ClassifierConfig
from sslspeech.classification.paper import experiment as classification_paper
from sslspeech.classification.setup import ClassifierSetup
from sslspeech.errors import InputError, name_some
from sslspeech.fine_tuning import experiment as fine_tuning
from sslspeech.fine_tuning.config import FineTuningConfig
from sslspeech.recognition import experiment as recognition
from sslspeech.recognition.config import SpeechConfig
from sslspeech.retrieval.accommodation import experiment as accommodation
from sslspeech.retrieval.config import AccommodationConfig, MultilingualConfig, SearchConfig
from sslspeech.retrieval.multilingual import experiment as multilingual
from sslspeech.retrieval.paper import experiment as retrieval_paper
from sslspeech.runtime import ranks
from sslspeech.runtime.precision import repeatable
from sslspeech.runtime.typed_config import unknown_keys
from sslspeech.self_training import experiment as self_training
from sslspeech.self_training.config import SelfTrainingConfig
from sslspeech.topics import experiment as topics
from sslspeech.topics.config import TopicsConfig
from sslspeech.topics.paper.ladder import Ladder
from sslspeech.training import logs
from sslspeech.training.checkpoints import use_checkpoints
from sslspeech.training.processes import in_processes, under_torchrun
from sslspeech.training.results import RunResults
from sslspeech.training.run_config import RunConfig
from sslspeech.training.run_folder import RunFolder
from sslspeech.training.stopping import stopping_on_signals
from sslspeech.units import experiment as units
from sslspeech.units.config import UnitsConfig

log = logging.getLogger(__name__)


class Study(NamedTuple):
    """The dataclass of a study's config, and the function that takes one and runs the study."""

    config: type[RunConfig]
    run: Callable[[Any], RunResults]


def _classification(study: Callable[[ClassifierSetup], RunResults]) -> Study:
    def run_study(config: ClassifierConfig) -> RunResults:
        setup = ClassifierSetup.from_config(config)
        results = study(setup)
        results.metrics["skipped"] = dict(setup.source.skipped)
        return results

    return Study(ClassifierConfig, run_study)


def _topics(config: TopicsConfig) -> RunResults:
    return (Ladder if config.study.ladder else topics.TopicStudy)(config).run()


STUDIES = {
    "single": _classification(classification.run),
    "grid": _classification(classification_paper.grid_study),
    "critical_alpha": _classification(classification_paper.critical_alpha_study),
    "recognition": Study(SpeechConfig, recognition.run),
    "self_training": Study(SelfTrainingConfig, self_training.run),
    "fine_tuning": Study(FineTuningConfig, fine_tuning.run),
    "units": Study(UnitsConfig, units.run),
    "topics": Study(TopicsConfig, _topics),
    "multilingual": Study(MultilingualConfig, multilingual.run),
    "accommodation": Study(AccommodationConfig, accommodation.run),
    "retrieval": Study(SearchConfig, retrieval_paper.run),
}


def study_of(settings: Mapping[str, Any]) -> Study:
    """Return the study that a config's plain containers name."""
    if settings["study"]["name"] not in STUDIES:
        raise InputError(f"study.name must be one of {', '.join(STUDIES)}")
    return STUDIES[settings["study"]["name"]]


def run(
    config: DictConfig, folder: Path, overrides: Sequence[str] = (), sweep: Path | None = None
) -> dict[str, Any]:
    """Run the configured study into `folder`, print its results, and return its metrics.

    Under torchrun nothing is returned, since only one node may see the folder.

    Args:
        sweep: The folder of the sweep that this run is a job of, if it is one.
    """
    settings: Any = OmegaConf.to_container(config, resolve=True)
    study_of(settings).config.of(settings)  # Before any process starts or any folder is made.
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
                results = _run_study(ranks.on_rank_zero(folder.study_settings), path)
            ranks.on_rank_zero(finish)
    finally:
        folder.release()


def _run_study(settings: Mapping[str, Any], folder: Path) -> RunResults:
    study = study_of(settings)
    config = study.config.of(settings)
    # A key of a user's own at the top may serve an interpolation.
    if unused := [key for key in unknown_keys(study.config, settings) if "." in key]:
        log.warning("this experiment does not use %s", name_some(unused))
    with logs.logging_into(folder, settings, config.metric) as run_log:
        results = study.run(config)
        results.metrics.setdefault("development_error", None)
        if (metric := results.metrics.get(config.metric)) is not None:
            run_log.write({config.metric: metric}, step=1)
    return results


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
