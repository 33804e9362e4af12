"""Running the experiment that a config names, into a run folder."""

import json
import logging
import pkgutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from omegaconf import DictConfig, OmegaConf

from sslspeech.errors import InputError, name_some
from sslspeech.runtime import ranks
from sslspeech.runtime.precision import repeatable
from sslspeech.runtime.typed_config import unknown_keys
from sslspeech.training import logs
from sslspeech.training.checkpoints import use_checkpoints
from sslspeech.training.processes import in_processes, under_torchrun
from sslspeech.training.results import RunResults
from sslspeech.training.run_config import RunConfig
from sslspeech.training.run_folder import RunFolder
from sslspeech.training.stopping import stopping_on_signals

log = logging.getLogger(__name__)


# By `study.name`: its config's dataclass, and the function that runs it. Each is imported on use.
STUDIES = {
    "single": ("classification.config:ClassifierConfig", "classification.experiment:run"),
    "recognition": ("recognition.config:PipelineConfig", "recognition.pipeline:run"),
    "self_training": ("recognition.config:PipelineConfig", "recognition.pipeline:run"),
    "fine_tuning": ("recognition.config:PipelineConfig", "recognition.pipeline:run"),
    "units": ("units.config:UnitsConfig", "units.experiment:run"),
    "topics": ("topics.config:TopicsConfig", "topics.experiment:run"),
    "multilingual": (
        "retrieval.config:MultilingualConfig",
        "retrieval.multilingual.experiment:run",
    ),
    "accommodation": (
        "retrieval.config:AccommodationConfig",
        "retrieval.accommodation.experiment:run",
    ),
    "grid": (
        "classification.config:ClassifierConfig",
        "papers.classification.experiment:run_grid_study",
    ),
    "critical_alpha": (
        "classification.config:ClassifierConfig",
        "papers.classification.experiment:run_critical_alpha_study",
    ),
    "topic_benchmarks": (
        "papers.topics.benchmarks:BenchmarksConfig",
        "papers.topics.benchmarks:run",
    ),
    "retrieval": ("retrieval.config:SearchConfig", "papers.retrieval.experiment:run"),
}
# By `study.name`: the keys of `study` that ask for a paper's comparisons, and what runs those.
COMPARISONS = {
    "self_training": (("methods", "systems", "to_transcribe"), "papers.selection.experiment:run"),
    "topics": (("ladder",), "papers.topics.ladder:run"),
}


class Study(NamedTuple):
    """The dataclass of a study's config, and the function that takes one and runs the study."""

    config: type[RunConfig]
    run: Callable[[Any], RunResults]


def study_of(settings: Mapping[str, Any]) -> Study:
    """Return the study that a config's plain containers name."""
    study = settings["study"]
    if study["name"] not in STUDIES:
        raise InputError(f"study.name must be one of {', '.join(STUDIES)}")
    config, function = STUDIES[study["name"]]
    keys, comparing = COMPARISONS.get(study["name"], ((), ""))
    names = config, comparing if any(map(study.get, keys)) else function
    return Study(*(pkgutil.resolve_name(f"sslspeech.{name}") for name in names))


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
