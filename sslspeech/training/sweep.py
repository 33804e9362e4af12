"""What a Hydra multirun does around its jobs: it shares their files, and then compares them."""

import filecmp
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig

from sslspeech.evaluation.sweeps.jobs import Jobs
from sslspeech.evaluation.sweeps.summary import summarize
from sslspeech.models.storage import ENCODER_FILES
from sslspeech.runtime.files import staged
from sslspeech.training.checkpoints import SHARED_FOLDER


class SweepSummary(Callback):
    """A callback that links the jobs' encoders, and writes their comparison beside them."""

    def on_job_end(self, config: DictConfig, job_return: Any, **kwargs: Any) -> None:
        if config.hydra.mode == RunMode.MULTIRUN:
            link_encoders(Path(config.hydra.sweep.dir))

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        link_encoders(folder)
        if (jobs := Jobs.read([folder])).scored:
            summarize(jobs, folder)
        remove_shared_checkpoints(folder)


def remove_shared_checkpoints(folder: Path) -> None:
    """Remove the checkpoints that the jobs share, unless an unfinished job may resume from them."""
    if not any(folder.glob("*/checkpoints")):
        shutil.rmtree(folder / SHARED_FOLDER, ignore_errors=True)


def link_encoders(folder: Path) -> None:
    """Make the jobs' copies of an encoder hard links to one file, where the disk allows it."""
    firsts: dict[str, Path] = {}
    for path in sorted(folder.glob(f"*/model/{ENCODER_FILES}")):
        first = firsts.setdefault(path.name, path)
        with suppress(OSError):
            if not path.samefile(first) and filecmp.cmp(path, first, shallow=False):
                with staged(path, durable=False) as draft:
                    draft.hardlink_to(first)
