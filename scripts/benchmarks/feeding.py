"""The host's work in a step of the encoder's training, with the loader's workers and without.

It runs on the simulated device, and so times all that a GPU would leave to the training process:
Python, Lightning, making batches or receiving them, and laying out graphs. The time within the
device's own operations is left out, and so are their launches.
"""

import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from pkgutil import resolve_name
from typing import Any
from unittest.mock import patch

import torch
from lightning import Callback

import sslspeech
from sslspeech.recognition.stages import encoder as stages
from sslspeech.recognition.training import feeding
from sslspeech.runtime.fused import FusedOperation
from sslspeech.runtime.triton_kernel import Kernel

STEPS, WARM_UP_STEPS = 40, 8
SETTINGS = {
    "data": "mboshi",
    "data.minutes": 10,
    "data.test": 0,
    "data.development": 0,
    "features": "whisper",
    "features.model": "openai/whisper-tiny",
    "decoding.vocabulary": "closed",
    "objective": "mmi",
    "model.stages": ["mono", "tri"],
    "study.start_epochs": 4,
    "fine_tune.steps": STEPS,
    "trainer.max_epochs": 1,
    "trainer.accelerator": "cpu",
    "trainer.precision": "32-true",
}


class Measured(Exception):
    """Ends a run once its training has been timed."""


class HostClock(Callback):
    """Adds up this process's CPU time outside the simulation, and its waits, over the steps."""

    def __init__(self, device: Any) -> None:
        self._device, self._left_out = device, 0.0
        self.first = self.last = (0.0, 0)

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Leave out the time of each of torch's calls, and give back that of the host's own."""
        kind = type(self._device)
        dispatch, called = kind.__torch_function__, kind._called

        def timed_dispatch(*arguments: Any) -> Any:
            started = time.thread_time()
            result = dispatch(*arguments)
            self._left_out += time.thread_time() - started
            return result

        def timed_call(mode: Any, is_on_device: bool, /, *arguments: Any, **options: Any) -> Any:
            started = time.thread_time()
            result = called(mode, is_on_device, *arguments, **options)
            self._left_out -= 0 if is_on_device else time.thread_time() - started
            return result

        with patch.multiple(kind, __torch_function__=timed_dispatch, _called=timed_call):
            yield

    def on_train_batch_end(self, trainer: Any, *_: Any) -> None:
        waits = self._device.reads.total() + self._device.uploads.total()
        self.last = time.process_time() - self._left_out, waits
        if trainer.global_step == WARM_UP_STEPS:
            self.first = self.last
        if trainer.global_step == STEPS:
            raise Measured


def run(repeats: int, device: torch.device) -> dict[str, Any]:
    """Train whisper-tiny's top layers on Mboshi, with workers and then `inline` without."""
    sys.path.append(str(Path(__file__).parents[2] / "tests" / "support"))
    ours, waits = _step(workers=2)
    inline, _ = _step(workers=0)
    return {
        "seconds": round(ours, 4),
        "inline_seconds": round(inline, 4),
        "waits_per_step": waits,
        "speedup": {"inline": round(inline / ours, 1)},
    }


def _step(workers: int) -> tuple[float, float]:
    """Return the training process's seconds and its waits for the device, in a step."""
    fit, clocks = stages.fit_network, []

    def fit_on_device(
        module: Any, network: Any, training: Any, trainer: Any, stage: str, former_step: Any, _: Any
    ) -> None:
        """Go on as a GPU would, from Gaussians that were trained on the CPU."""
        training.feed = replace(training.feed, as_audio=True)
        vars(training).pop("kinds")
        with (
            resolve_name("simulated_cuda:simulated_cuda")() as device,
            # The fused kernels' arguments are made, but they are not run.
            patch.object(FusedOperation, "is_fused_on", return_value=True),
            patch.object(Kernel, "__call__", lambda *_: None),
            patch.object(feeding, "worker_count", lambda _: workers),
        ):
            clocks.append(clock := HostClock(device))
            with clock.watching():
                fit(module, network, training, trainer, stage, former_step, [clock])

    with (
        tempfile.TemporaryDirectory() as folder,
        patch.object(stages, "fit_network", fit_on_device),
        suppress(Measured),
    ):
        sslspeech.train("fine_tune", {**SETTINGS, "output_dir": Path(folder, "run")})
    (clock,) = clocks
    seconds, waits = (b - a for a, b in zip(clock.first, clock.last, strict=True))
    return seconds / (STEPS - WARM_UP_STEPS), waits / (STEPS - WARM_UP_STEPS)
