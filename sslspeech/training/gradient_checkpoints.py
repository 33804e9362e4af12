"""Lightning's checkpoints of a training by gradient, kept among a run's own and without pickle."""

import time
from pathlib import Path
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from sslspeech.training.checkpoints import Checkpoints

PROGRESS = "lightning"  # The key of Lightning's checkpoint within the run's.


class PackedCheckpointIO(TorchCheckpointIO):
    """Keeps the checkpoint at `path` without its frozen weights. Any other is Lightning's own.

    Args:
        saved: Lightning's checkpoint that was read from there, which every rank is given.
    """

    def __init__(self, kept: Checkpoints, path: Path, module: LightningModule, saved: Any) -> None:
        super().__init__()
        self._kept, self._path, self._module, self._saved = kept, path, module, saved

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, *rest: Any, **keys: Any
    ) -> None:
        if Path(path) != self._path:
            super().save_checkpoint(checkpoint, path, *rest, **keys)
            return
        parameters = self._module.named_parameters(remove_duplicate=False)
        frozen = {name for name, parameter in parameters if not parameter.requires_grad}
        weights = {name: x for name, x in checkpoint["state_dict"].items() if name not in frozen}
        checkpoint = checkpoint | {"state_dict": weights}
        checkpoint.pop(self._module.CHECKPOINT_HYPER_PARAMS_KEY, None)  # The config has them.
        self._kept.save(self._path, {PROGRESS: checkpoint})

    def load_checkpoint(self, path: Any, *rest: Any, **keys: Any) -> dict[str, Any]:
        if Path(path) != self._path:
            return super().load_checkpoint(path, *rest, **keys)
        weights = dict(self._module.state_dict()) | self._saved["state_dict"]
        return {**self._saved, "state_dict": weights}


class TimedCheckpoint(Checkpoint):
    """Saves to `path` at the end of an epoch, if so many seconds have passed since it last did."""

    def __init__(self, path: Path, seconds: float) -> None:
        self._path, self._seconds, self._last = path, seconds, time.monotonic()

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        is_last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        is_due = time.monotonic() - self._last >= self._seconds
        if trainer.strategy.broadcast(is_due) and not is_last:
            trainer.save_checkpoint(self._path, weights_only=False)
            self._last = time.monotonic()
