"""The base class of the regimes that an optimizer trains, under Lightning's automatic loop."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import torch
from torch.optim.lr_scheduler import LambdaLR
from torch.utils.data import Sampler

from sslspeech.runtime import ranks
from sslspeech.training.regime import Regime

WARM_UP = 0.1  # The share of the steps in which the learning rate rises.


class EpochSteps(Sampler[int]):
    """Gives each epoch the next `size` batch numbers. Lightning calls `set_epoch`."""

    def __init__(self, size: int) -> None:
        self.size, self.epoch = size, 0

    def set_epoch(self, epoch: int) -> None:
        """Go to an epoch, counted from 0."""
        self.epoch = epoch

    def __len__(self) -> int:
        return self.size

    def __iter__(self) -> Iterator[int]:
        yield from range(self.epoch * self.size, (self.epoch + 1) * self.size)


class GradientRegime(Regime):
    """Averages gradients among the ranks, under a rate that rises and then falls to zero.

    Args:
        divides_batches: Each rank takes a part of each batch. Otherwise all have one gradient.

    Attributes:
        steps: A subclass sets this to the number of batches in the whole training.
        batches_taken: `training_step` keeps this up to date, and the rate follows it.
    """

    def __init__(self, divides_batches: bool) -> None:
        super().__init__()
        self.automatic_optimization = True
        self.divides_batches, self.steps, self.batches_taken = divides_batches, 1, 0
        self._seeded = ExitStack()

    def seed_of_epoch(self) -> int | None:
        """Return the seed of torch's generator in the current epoch, or None to leave that be."""
        return None

    def on_train_epoch_start(self) -> None:
        """Seed the epoch's draws and dropout, and set the caller's random state aside."""
        if (seed := self.seed_of_epoch()) is not None:
            devices = [self.device] if self.device.type == "cuda" else []
            self._seeded.enter_context(torch.random.fork_rng(devices))
            torch.manual_seed(seed)

    def on_train_epoch_end(self) -> None:
        self._seeded.close()

    def adamw(self, groups: list[dict[str, Any]], weight_decay: float) -> torch.optim.Optimizer:
        """Return AdamW, fused unless Lightning must clip gradients under mixed precision."""
        fused = self.trainer.precision == "32-true" or not self.trainer.gradient_clip_val
        return torch.optim.AdamW(groups, weight_decay=weight_decay, fused=fused)

    def scheduled(self, optimizer: torch.optim.Optimizer) -> Any:
        """Return what `configure_optimizers` should, for an optimizer that has the peak rates."""
        scheduler = LambdaLR(optimizer, lambda _: self._share_of_peak())
        return {
            "optimizer": optimizer,
            "lr_scheduler": {"scheduler": scheduler, "interval": "step"},
        }

    def on_train_start(self) -> None:
        """Take up the schedule at the epoch that a checkpoint has restored, or at the first."""
        self.batches_taken = self.current_epoch * int(self.trainer.num_training_batches)
        scheduler: Any = self.lr_schedulers()
        for group, peak in zip(scheduler.optimizer.param_groups, scheduler.base_lrs, strict=True):
            group["lr"] = peak * self._share_of_peak()

    def _share_of_peak(self) -> float:
        done = (self.batches_taken + 0.5) / self.steps
        return max(0.0, min(done / WARM_UP, (1 - done) / (1 - WARM_UP)))

    def on_after_backward(self) -> None:
        if ranks.world().size == 1 or not self.divides_batches:
            return
        gradients = []
        for parameter in (x for x in self.parameters() if x.requires_grad):
            if parameter.grad is None:  # This rank had no utterance.
                parameter.grad = torch.zeros_like(parameter)
            gradients.append(parameter.grad)
        ranks.average_in_place(gradients)
