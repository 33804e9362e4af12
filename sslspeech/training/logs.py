"""One set of Lightning loggers for a whole run, which all of its fits share.

A metric is named `scope/stage/subset/name`, as in `fold_1/tri/development/error`.
"""

import importlib.util
import math
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from inspect import signature
from pathlib import Path
from typing import Any

import hydra.utils
from lightning.pytorch.loggers import CSVLogger, Logger, TensorBoardLogger

from sslspeech.errors import InputError
from sslspeech.runtime import ranks
from sslspeech.runtime.user_classes import TARGET, find_class

FOLDER = "logs"  # In the run folder.
DEVELOPMENT_PREFIX = "development_"  # A regime starts the names of its held-out metrics with it.


@dataclass
class RunLog:
    """A run's loggers, the scopes that it is now in, and how often each stage has been fitted.

    Attributes:
        is_kept: The run has loggers, though only the first rank holds them.
    """

    folder: Path
    loggers: list[Logger]
    is_kept: bool
    scopes: list[str] = field(default_factory=list)
    fits: Counter[str] = field(default_factory=Counter)

    def write(self, metrics: Mapping[str, float], step: int | None = 0) -> None:
        """Give metrics to every logger."""
        for logger in self.loggers:
            logger.log_metrics(dict(metrics), step)


class StageLogger(Logger):
    """The logger of one fit. It passes metrics on to the run's loggers, under the stage's name.

    Args:
        subsets: The subset of each metric whose name does not tell it.
    """

    def __init__(self, run: RunLog, stage: str, subsets: Mapping[str, str]) -> None:
        super().__init__()
        self._run, self._stage, self._subsets = run, stage, subsets

    @property
    def name(self) -> str:
        return ""

    @property
    def version(self) -> str:
        return self._stage

    @property
    def save_dir(self) -> str:
        return str(self._run.folder)

    @property
    def experiment(self) -> Any:
        """The first logger's own writer, such as TensorBoard's."""
        return getattr(next(iter(self._run.loggers), None), "experiment", None)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        """Do nothing, since the run's config holds them all."""

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        self._run.write({self._full_name(name): x for name, x in metrics.items()}, step)

    def finalize(self, status: str) -> None:
        for logger in self._run.loggers:
            logger.save()

    def _full_name(self, name: str) -> str:
        subset = "development" if name.startswith(DEVELOPMENT_PREFIX) else "train"
        subset = self._subsets.get(name, subset)
        return f"{self._stage}/{subset}/{name.removeprefix(DEVELOPMENT_PREFIX)}"


_active: list[RunLog] = []


@contextmanager
def logging_into(run_folder: Path, settings: Mapping[str, Any], metric: str) -> Iterator[RunLog]:
    """Log everything within to the loggers of `trainer.logger`, with the config's values.

    Args:
        metric: The name of the figure that TensorBoard is to show beside those values.
    """
    folder = run_folder / FOLDER
    loggers = _loggers(settings["trainer"].get("logger"), folder)
    run = RunLog(folder, loggers if ranks.world().rank == 0 else [], bool(loggers))
    hyperparameters = dict(_flattened(settings))
    for logger in run.loggers:
        if isinstance(logger, TensorBoardLogger):
            logger.log_hyperparams(hyperparameters, {metric: math.nan})
        else:
            logger.log_hyperparams(hyperparameters)
    _active.append(run)
    status = "failed"
    try:
        yield run
        status = "success"
    finally:
        _active.pop()
        for logger in run.loggers:
            logger.finalize(status)


def is_kept() -> bool:
    """Return whether a run is in progress that has a logger. All ranks agree on that."""
    return bool(_active and _active[-1].is_kept)


def fold_name(fold: int) -> str:
    """Return the scope of a fold that is counted from 0."""
    return f"fold_{fold + 1}"


@contextmanager
def scope(name: str) -> Iterator[None]:
    """Put `name` before the names of all that is logged within, unless it is empty."""
    scopes = _active[-1].scopes if _active and name else []
    scopes.append(_plain(name))
    try:
        yield
    finally:
        scopes.pop()


@contextmanager
def fitting(stage: str, subsets: Mapping[str, str]) -> Iterator[dict[str, Any]]:
    """Yield the trainer's arguments for one fit, and make its stage a scope for any fits within.

    A stage that is fitted again gets a number, as in `tri_2`.
    """
    if not _active:
        yield {}
        return
    run = _active[-1]
    key = "/".join([*run.scopes, _plain(stage)])
    run.fits[key] += 1
    with scope(stage if run.fits[key] == 1 else f"{stage}_{run.fits[key]}"):
        name = "/".join(run.scopes)
        logger = StageLogger(run, name, subsets) if run.is_kept else False
        yield {"logger": logger, "default_root_dir": run.folder / name}


def log_errors(stage: str, subset: str, errors: Mapping[str, float]) -> None:
    """Log the error rates of a finished stage on a subset."""
    if _active:
        prefix = "/".join([*_active[-1].scopes, _plain(stage), subset])
        _active[-1].write({f"{prefix}/final_{name}": value for name, value in errors.items()})


def _loggers(setting: Any, folder: Path) -> list[Logger]:
    """Return those of `trainer.logger`: a flag, a name, a group with `_target_`, or a list."""
    if not setting:
        return []
    if isinstance(setting, list):
        return [logger for item in setting for logger in _loggers(item, folder)]
    has_tensorboard = any(map(importlib.util.find_spec, ("tensorboard", "tensorboardX")))
    if setting is True:
        return _loggers(["tensorboard", "csv"] if has_tensorboard else "csv", folder)
    if setting == "csv":
        return [CSVLogger(folder, name="", version="")]
    if setting == "tensorboard":
        if not has_tensorboard:
            raise InputError("trainer.logger=tensorboard needs `pip install tensorboard`")
        return [TensorBoardLogger(folder, name="", version="", default_hp_metric=False)]
    if not (isinstance(setting, Mapping) and TARGET in setting):
        raise InputError(
            f"trainer.logger must be true, false, csv, tensorboard or a {TARGET}, not {setting!r}"
        )
    kind = find_class(f"trainer.logger.{TARGET}", setting[TARGET], Logger)  # type: ignore[type-abstract]
    place = {"save_dir": str(folder)} if "save_dir" in signature(kind).parameters else {}
    return [hydra.utils.instantiate({**place, **setting, TARGET: kind}, _convert_="all")]


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, object]]:
    for key, value in settings.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value if isinstance(value, int | float) else str(value)


def _plain(name: str) -> str:
    """Return a stage's name in a form that suits both loggers and folders."""
    return re.sub(r"[^\w.-]+", "_", name.replace("α", "alpha").replace("τ", "tau")).strip("_")
