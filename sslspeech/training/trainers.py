"""Lightning trainers for the ranks of a run, and fitting a regime with checkpoints."""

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
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.utilities.exceptions import SIGTERMException

from sslspeech.errors import InputError
from sslspeech.estimation.ascent import DEFAULT_ITERATIONS
from sslspeech.runtime import ranks
from sslspeech.runtime.devices import choose_device
from sslspeech.training import checkpoints, logs
from sslspeech.training.regime import Regime
from sslspeech.training.stopping import Stopped
from sslspeech.training.strategies import FINDS_UNUSED, PassStrategy, distributed_arguments

SILENT = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
# Lightning's warnings that do not apply here. Any other reaches the user.
HIDDEN_WARNINGS = (
    "does not have many workers",  # The batches are in memory already.
    "is smaller than the logging interval",  # A pass has few batches, and logs at its end.
    "available but not used",  # The config chose the CPU.
    "The `srun` command is available",  # `processes` starts the ranks.
    r"module\(s\) in eval mode",  # Frozen layers are meant to be.
    "`val_dataloader` but have no `validation_step`",  # A user's regime need not have one.
    "Total length of `list` across ranks is zero",  # There is no development speech.
    r"`isinstance\(treespec, LeafSpec\)` is deprecated",  # Lightning's own use of torch.
)


def accelerator_of(settings: Mapping[str, Any]) -> str:
    """Return the accelerator's name, resolving `auto` to `cpu` or `cuda`."""
    name = str(settings.get("accelerator", "auto"))
    try:
        return choose_device("cuda" if name == "gpu" else name).type
    except InputError as error:
        raise InputError(f"trainer.accelerator: {error}") from None


def new_trainer(settings: Mapping[str, Any], by_gradient: bool = False) -> Trainer:
    """Return a trainer on this rank's device, or raise an error that says why there can be none.

    A run has hundreds of fits, some inside others, so `processes` starts the ranks once for all.

    Args:
        by_gradient: The ranks train under DDP. Otherwise the regime adds up its own sums.
    """
    arguments = {"max_epochs": DEFAULT_ITERATIONS, "plugins": [LightningEnvironment()], **settings}
    arguments |= {"accelerator": accelerator_of(settings), "strategy": "auto"}
    # A callback such as `EarlyStopping` must not carry its state from one fit to the next.
    callbacks = deepcopy(arguments.get("callbacks")) or []
    arguments["callbacks"] = callbacks if isinstance(callbacks, list) else [callbacks]
    if by_gradient and ranks.world().size > 1:
        arguments |= distributed_arguments(settings.get("strategy") == FINDS_UNUSED)
    elif device := ranks.world().device:
        arguments |= {"strategy": PassStrategy(device), "devices": 1, "num_nodes": 1}
    try:
        with quiet_lightning():
            if not by_gradient and (max_time := arguments.pop("max_time", None)):
                arguments["callbacks"].append(
                    Timer(max_time, "epoch")
                )  # A step needs a whole pass.
            trainer = Trainer(**arguments)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise InputError(f"trainer: {error}") from None
    if trainer.world_size > ranks.world().size:
        raise InputError(
            "a trainer has one device; for more, train inside `processes.in_processes`"
        )
    if not trainer.max_epochs or trainer.max_epochs < 1:
        raise InputError("trainer.max_epochs, the number of iterations, must be at least 1")
    if trainer.precision != "32-true" and "mixed" not in trainer.precision:
        raise InputError("the models choose their own precision; leave trainer.precision unset")
    is_limited = trainer.limit_train_batches != 1 or isinstance(trainer.limit_train_batches, int)
    if is_limited and not by_gradient:
        raise InputError("a step needs its whole pass; leave trainer.limit_train_batches unset")
    return trainer


@contextmanager
def stage_trainer(
    settings: Mapping[str, Any], module: LightningModule, stage: str, by_gradient: bool = False
) -> Iterator[Trainer]:
    """Yield a new trainer that logs as `stage`. Afterwards the module is on its device."""
    subsets = module.subsets if isinstance(module, Regime) else {}
    with logs.fitting(stage, subsets) as logging_arguments:
        arguments = {**logging_arguments, **settings}
        if "logger" in logging_arguments:
            arguments["logger"] = logging_arguments["logger"]
        trainer = new_trainer(arguments, by_gradient)
        yield trainer
    # Lightning has moved it to the CPU, where the next step would otherwise run.
    module.to(trainer.strategy.root_device)


def run_trainer(settings: Mapping[str, Any], module: Regime, stage: str = "fit") -> None:
    """Fit a regime with a new trainer, from where a checkpoint has it, and log it as `stage`."""
    with stage_trainer(settings, module, stage) as trainer:
        if (kept := checkpoints.active()) and (inputs := module.inputs()) is not None:
            # Renaming a regime's class would make a resumed run repeat its step.
            path = kept.path_of([type(module).__name__, trainer.max_epochs, inputs, module.state()])
            _fit_with_checkpoints(trainer, module, kept, path)
        else:
            fit(trainer, module)


def _fit_with_checkpoints(
    trainer: Trainer, module: Regime, kept: checkpoints.Checkpoints, path: Path
) -> None:
    saved = kept.load(path)
    if saved and "epoch" not in saved:
        module.cpu().restore(saved["state"])
        return
    trainer.callbacks.append(checkpoints.PeriodicCheckpoint(kept, path, saved))  # type: ignore[attr-defined]
    fit(trainer, module)
    kept.save(path, {"state": module.state()})


def fit(trainer: Trainer, module: LightningModule, checkpoint: Path | None = None) -> None:
    """Fit a module without Lightning's chatter, from a checkpoint of Lightning's if given one."""
    try:
        with quiet_lightning():
            trainer.fit(module, ckpt_path=checkpoint)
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
