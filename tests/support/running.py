"""Running experiments and commands from tests."""

import subprocess
import sys
from pathlib import Path

from hydra import compose, initialize_config_dir

from sslspeech.cli.train import CONFIGS
from sslspeech.experiments.running import run

ROOT = Path(__file__).parents[2]


def config(experiment, *overrides):
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        return compose("config", [f"+experiment={experiment}", "output_dir=unused", *overrides])


def run_experiment(folder, experiment, *overrides):
    """In this process; returns the metrics."""
    return run(config(experiment, "trainer.accelerator=cpu", *overrides), folder)


def command(*arguments, cwd=None):
    """In a new process, as a user would. Arguments follow `python`."""
    return subprocess.run(
        [sys.executable, *map(str, arguments)], cwd=cwd, capture_output=True, encoding="utf-8"
    )
