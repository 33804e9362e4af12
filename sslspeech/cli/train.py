"""`python train.py` and `sslspeech train`: the Hydra application."""

import os
import re
import sys
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from sslspeech.errors import InputError, plain_errors
from sslspeech.training.configs import CONFIGS

TEXT_KEYS = (
    "data.path",
    "data.lexicon",
    "data.spelling",
    "data.lm",
    "data.text",
    "data.unlabeled",
    "data.labels",
    "start",
    "tokenizer",
    "aligner",
    "data.target",
    "data.label_column",
    "data.id_column",
    "data.tier",
    "features.model",
    "study.encoder",
    "output_dir",
)
PLAIN_SWEEPER = "hydra._internal.core_plugins.basic_sweeper.BasicSweeper"


def main() -> None:
    """Run the experiment that `sys.argv` describes."""
    sweeping = {"-m", "--multirun"} & set(sys.argv)
    sys.argv[1:] = [_quoted(argument, bool(sweeping)) for argument in sys.argv[1:]]
    with plain_errors():
        if sweeping and int(os.environ.get("WORLD_SIZE", 1)) > 1:
            raise InputError(
                "torchrun cannot run a sweep; leave it out and set trainer.devices, "
                "or start one torchrun for each job"
            )
        _train()


def _quoted(argument: str, sweeping: bool) -> str:
    """Quote a path or name that Hydra's grammar would refuse, such as `données (2).csv`."""
    key, _, value = argument.partition("=")
    plain = re.fullmatch(r"""[\w./+-]*|['"].*|.*\$\{.*""", value, re.ASCII)
    if key not in TEXT_KEYS or plain or (sweeping and "," in value):
        return argument
    return "{}='{}'".format(key, re.sub(r"(\\*)('|$)", _escape, value))


def _escape(match: re.Match[str]) -> str:
    return 2 * match[1] + ("\\'" if match[2] else "")


@hydra.main(str(CONFIGS), "config", version_base="1.3")
def _train(config: DictConfig) -> float | None:
    """Run one job, and return its development metric to Hydra's sweeper."""
    from sslspeech.experiments.running import run
    from sslspeech.runtime.progress import show_log

    show_log()
    job = HydraConfig.get()
    with plain_errors():  # Inside, or Hydra would print a traceback first.
        try:
            sweep = Path(job.sweep.dir).absolute() if job.mode == RunMode.MULTIRUN else None
            metrics = run(config, Path(job.runtime.output_dir), job.overrides.task, sweep)
        except OmegaConfBaseException as error:
            raise InputError(f"config: {str(error).splitlines()[0]}") from None
        name = config.get("metric", "development_error")
        if metrics.get(name) is None and sweep and job.sweeper["_target_"] != PLAIN_SWEEPER:
            raise InputError(
                f"this run has no {name} for the sweeper to choose by; hold out some "
                "development data, and use an experiment that scores it"
            )
        return metrics.get(name)
