"""The share of a training's time in which the GPU runs a kernel."""

import time
from typing import Any, ClassVar

import torch
from lightning import Callback
from torch.profiler import ProfilerActivity, profile

from gpu_checks.rows import Row


class BusyShare(Callback):
    """Times the middle third of a training's steps, and profiles the last third.

    The profiler slows the host, so only the kernels' time is taken from it.
    """

    latest: ClassVar[dict[str, float]] = {}  # Each fit gets its own copy of a callback.

    def on_train_batch_start(self, trainer: Any, module: Any, batch: Any, index: int) -> None:
        third = trainer.num_training_batches // 3
        if index == third:
            self._started = _now()
        elif index == 2 * third:
            self.latest["step"] = (_now() - self._started) / third
            self._steps = trainer.num_training_batches - index
            has_gpu = torch.cuda.is_available()
            activity = ProfilerActivity.CUDA if has_gpu else ProfilerActivity.CPU
            self._profile = profile(activities=[activity])
            self._profile.start()

    def on_train_epoch_end(self, trainer: Any, module: Any) -> None:
        _now()
        self._profile.stop()
        microseconds = sum(x.self_device_time_total for x in self._profile.key_averages())
        self.latest["kernels"] = microseconds / 1e6 / self._steps

    @classmethod
    def row(cls) -> Row:
        """Return the row of the latest training."""
        step, kernels = cls.latest["step"], cls.latest["kernels"]
        finding = f"the card is busy {kernels / step:.0%} of the time"
        return Row("A step of `fine_tune`", finding, True, step, "its kernels", kernels)


def _now() -> float:
    """Return the time once the GPU has done all that it was given."""
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()
