"""The base classes of every training regime.

An epoch is one iteration. A regime adds up the epoch's batches, and takes its update as an
optimizer step, so that Lightning's callbacks and loggers work. It cannot use DDP's wrapper, because
mixtures grow during a fit and the ranks have different numbers of batches. So it adds up the ranks'
statistics itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from types import MappingProxyType
from typing import Any

import torch
from lightning import LightningModule

END_OF_PASS = "end of pass"


class ClosedFormStep(torch.optim.Optimizer):
    """Runs an update as an optimizer step, which Lightning needs to count and to checkpoint."""

    def __init__(self) -> None:
        super().__init__([torch.zeros(0)], {"lr": 1.0})  # For `LearningRateMonitor`.

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        return closure() if closure else None


class _WithEndOfPass:
    """Batches and then `END_OF_PASS`, so that a rank without any still takes the step."""

    def __init__(self, batches: Any) -> None:
        self._batches = batches

    def __len__(self) -> int:
        return len(self._batches) + 1

    def __iter__(self) -> Iterator[Any]:
        yield from self._batches
        yield END_OF_PASS


class Regime(LightningModule):
    """Takes its own optimizer steps, and tells `run_trainer` what a checkpoint must hold.

    Attributes:
        subsets: For the run's log, the subset of each metric whose name does not tell it.
    """

    subsets: Mapping[str, str] = MappingProxyType({})

    def __init__(self) -> None:
        super().__init__()
        self.automatic_optimization = False

    def inputs(self) -> object:
        """All that decides the result besides the first `state`. None keeps no checkpoint."""
        return None

    def state(self) -> dict[str, Any]:
        """All that training changes, as it stands between two epochs."""
        return {}

    def restore(self, state: dict[str, Any]) -> None:
        """Go back to a `state`."""

    def transfer_batch_to_device(self, batch: Any, device: torch.device, _: int) -> Any:
        return batch


class PassRegime(Regime, ABC):
    """An epoch is one pass: each rank calls `add` on its batches, then all take the same `step`."""

    @abstractmethod
    def batches(self) -> Any:
        """This rank's, as anything that has a length and can be iterated again and again."""

    @abstractmethod
    def add(self, batch: Any) -> None:
        """Take in a batch, which is still on the CPU."""

    @abstractmethod
    def step(self) -> None:
        """Combine what the ranks have taken in, and act on it."""

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return ClosedFormStep()

    def train_dataloader(self) -> Any:
        return _WithEndOfPass(self.batches())

    def training_step(self, batch: Any, index: int) -> None:
        if batch is END_OF_PASS:
            self.optimizers().step(self.step)  # type: ignore[union-attr]
        else:
            self.add(batch)
