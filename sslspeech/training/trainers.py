"""Lightning trainers, set up for training in closed form."""

import logging
import signal
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any

from lightning import LightningModule, Trainer
from lightning.fabric.plugins.environments import LightningEnvironment
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException

from sslspeech.errors import InputError
from sslspeech.estimation.ascent import DEFAULT_ITERATIONS
from sslspeech.runtime import ranks
from sslspeech.runtime.devices import choose_device
from sslspeech.training import checkpoints, logs
from sslspeech.training.regime import Regime
from sslspeech.training.stopping import Stopped

SILENT = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
# Lightning's warnings that do not apply here. Any other reaches the user.
HIDDEN_WARNINGS = (
    "does not have many workers",  # The batches are in memory already.
    "is smaller than the logging interval",  # A pass has few batches, and logs at its end.
    "available but not used",  # The config chose the CPU.
    "The `srun` command is available",  # `processes` starts the ranks.
    r"module\(s\) in eval mode",  # Frozen layers are meant to be.
    "Total length of `list` across ranks is zero",  # There is no development speech.
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",  # Lightning's own use of torch.
)


def accelerator_of(settings: Mapping[str, Any]) -> str:
    """Its name, with `auto` decided."""
    name = str(settings.get("accelerator", "auto"))
    try:
        return choose_device("cuda" if name == "gpu" else name).type
    except InputError as error:
        raise InputError(f"trainer.accelerator: {error}") from None


def new_trainer(settings: Mapping[str, Any]) -> Trainer:
    """A trainer on this process's own device, or an error that says why there can be none.

    A run has hundreds of fits, some inside others, so `processes` starts the ranks once for all.
    """
    arguments = {"max_epochs": DEFAULT_ITERATIONS, "plugins": [LightningEnvironment()], **settings}
    arguments |= {"accelerator": accelerator_of(settings), "strategy": "auto"}
    # A callback such as `EarlyStopping` must not carry its state from one fit to the next.
    arguments["callbacks"] = deepcopy(arguments.get("callbacks"))
    if device := ranks.world().device:
        arguments |= {"strategy": SingleDeviceStrategy(device), "devices": 1, "num_nodes": 1}
        arguments |= SILENT if ranks.world().rank else {}
    try:
        with quiet_lightning():
            trainer = Trainer(**arguments)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: {error}") from None
    if trainer.world_size > 1:
        raise InputError(
            "a trainer has one device; for more, train inside `processes.in_processes`"
        )
    if not trainer.max_epochs or trainer.max_epochs < 1:
        raise InputError("trainer.max_epochs, the number of iterations, must be at least 1")
    if trainer.precision != "32-true" and "mixed" not in trainer.precision:
        raise InputError("the models choose their own precision; leave trainer.precision unset")
    if trainer.limit_train_batches != 1.0 or not isinstance(trainer.limit_train_batches, float):
        raise InputError("a step needs its whole pass; leave trainer.limit_train_batches unset")
    return trainer


def run_trainer(settings: Mapping[str, Any], module: LightningModule, stage: str = "fit") -> None:
    """Fit `module` with a new trainer, and log it as `stage`.

    A `Regime` goes on from where a checkpoint has it.
    """
    subsets = module.subsets if isinstance(module, Regime) else {}
    with logs.fitting(stage, subsets) as logging_arguments:
        arguments = {**logging_arguments, **settings}
        if "logger" in logging_arguments:
            arguments["logger"] = logging_arguments["logger"]
        trainer, kept = new_trainer(arguments), checkpoints.active()
        if kept and isinstance(module, Regime) and (inputs := module.inputs()) is not None:
            path = kept.path_of([type(module).__name__, trainer.max_epochs, inputs, module.state()])
            _fit_with_checkpoints(trainer, module, kept, path)
        else:
            _fit(trainer, module)
    # Lightning has moved it to the CPU, where the next step would otherwise run.
    module.to(trainer.strategy.root_device)


def _fit_with_checkpoints(
    trainer: Trainer, module: Regime, kept: checkpoints.Checkpoints, path: Path
) -> None:
    saved = kept.load(path)
    if saved and "epoch" not in saved:
        module.cpu().restore(saved["state"])
        return
    trainer.callbacks.append(checkpoints.PeriodicCheckpoint(kept, path, saved))  # type: ignore[attr-defined]
    _fit(trainer, module)
    kept.save(path, {"state": module.state()})


def _fit(trainer: Trainer, module: LightningModule) -> None:
    try:
        with quiet_lightning():
            trainer.fit(module)
    except SIGTERMException:  # Lightning's own would exit with status 0.
        raise Stopped(signal.SIGTERM) from None


@contextmanager
def quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banner and the `HIDDEN_WARNINGS`, which each fit would print again."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            for message in HIDDEN_WARNINGS:
                warnings.filterwarnings("ignore", f".*{message}")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
