"""Starting the processes of a run, or joining those that torchrun has started.

The processes divide the work on features, statistics, gradients, alignment and decoding. Every
process repeats the updates, trees, language models, selection, SVMs and reports. Each keeps the
features, graphs and lattices of only its own batches, but all the alignments, because batches are
dealt anew for each pass over other speech.
"""

import logging
import multiprocessing
import os
import sys
from collections.abc import Callable, Mapping
from datetime import timedelta
from typing import Any

import torch
from lightning.fabric import Fabric
from lightning.fabric.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.fabric.strategies import DDPStrategy
from torch.multiprocessing import ProcessExitedException, ProcessRaisedException

from sslspeech.errors import InputError
from sslspeech.runtime import progress, ranks
from sslspeech.training.stopping import stopping_on_signals
from sslspeech.training.strategies import FINDS_UNUSED
from sslspeech.training.trainers import accelerator_of, quiet_lightning

log = logging.getLogger(__name__)

STRATEGIES = ("auto", "ddp", "ddp_spawn", FINDS_UNUSED)
# For the ranks to start, and for an exchange of gradients. Longer waits are `ranks.PATIENCE`'s.
TIMEOUT = timedelta(minutes=10)


def under_torchrun() -> bool:
    """Whether this is one of several processes that torchrun has started."""
    return TorchElasticEnvironment.detect() and int(os.environ["WORLD_SIZE"]) > 1


def in_processes(trainer: Mapping[str, Any], work: Callable[[], None]) -> None:
    """Call `work` on every device that Lightning's `trainer` arguments ask for.

    The processes are spawned with `work`, which must pickle. Lightning's usual way would run the
    command line again, and with it every job of a sweep.
    """
    fabric = _fabric(trainer)
    if fabric is None:
        work()
    elif under_torchrun():
        with quiet_lightning():
            fabric.launch()
        _as_a_rank(fabric, work)
    else:
        _spawn(fabric, work)


def _fabric(trainer: Mapping[str, Any]) -> Fabric | None:
    devices, nodes = trainer.get("devices", 1), trainer.get("num_nodes", 1)
    if trainer.get("strategy", "auto") not in STRATEGIES:
        raise InputError(f"trainer.strategy must be one of {', '.join(STRATEGIES)}")
    if under_torchrun():
        devices = int(os.environ["LOCAL_WORLD_SIZE"])
        nodes = int(os.environ["WORLD_SIZE"]) // devices
        strategy = DDPStrategy(cluster_environment=TorchElasticEnvironment(), timeout=TIMEOUT)
    elif nodes != 1:
        raise InputError("for several nodes, start `torchrun --nnodes N ... train.py` on each")
    elif devices == 1:
        return None
    else:
        strategy = DDPStrategy(
            cluster_environment=LightningEnvironment(), start_method="spawn", timeout=TIMEOUT
        )
    try:
        with quiet_lightning():
            accelerator = accelerator_of(trainer)
            fabric = Fabric(
                accelerator=accelerator, strategy=strategy, devices=devices, num_nodes=nodes
            )
    except (RuntimeError, TypeError, ValueError) as error:
        raise InputError(f"trainer: {error}") from None
    return fabric if nodes * strategy.num_processes > 1 else None


def _spawn(fabric: Any, work: Callable[[], None]) -> None:
    errors = multiprocessing.get_context("spawn").SimpleQueue()
    threads = max(1, torch.get_num_threads() // fabric.strategy.num_processes)
    if multiprocessing.get_start_method(True) == "loky":  # joblib's, which a child would not know.
        multiprocessing.set_start_method("spawn", force=True)
    logging.getLogger("torch.multiprocessing.spawn").setLevel(logging.ERROR)
    try:
        with quiet_lightning():
            fabric.launch(_spawned, work, threads, progress.log_is_shown(), errors)
    except (ProcessExitedException, ProcessRaisedException) as failure:
        if not errors.empty():
            raise errors.get() from None
        if isinstance(failure, ProcessRaisedException):
            raise
        raise InputError(f"{failure}; resume=true takes the run up again") from None


def _spawned(
    fabric: Fabric, work: Callable[[], None], threads: int, show: bool, errors: Any
) -> None:
    torch.set_num_threads(threads)
    if show:
        progress.show_log()
    try:
        with stopping_on_signals():
            _as_a_rank(fabric, work)
    except (InputError, OSError) as error:
        errors.put(error)
        sys.exit(1)


def _as_a_rank(fabric: Fabric, work: Callable[[], None]) -> None:
    if not fabric.is_global_zero:
        progress.keep_quiet()
    log.info("%d processes", fabric.world_size)
    with ranks.process_group(fabric.device):
        work()
