"""Training any network that scores an HMM's states, by lattice-free MMI and cross-entropy."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from sslspeech.models.paths import mmi_loss
from sslspeech.recognition.aligned_batches import PADDING, Batch, Batches
from sslspeech.training.gradient_regime import EpochSteps, GradientRegime


class ScorerTraining(GradientRegime):
    """The Lightning module that trains your network through a recognizer's graphs.

    It is what trains `model.scorer.module`. For a regime of your own, extend it and override
    `loss`, or write any `LightningModule` that takes the first three arguments. Then name that as
    `regime._target_`. It uses AdamW, whose rate rises and then falls to zero over the epochs.

    After each epoch it logs `development_loss`, `development_cross_entropy` and
    `development_frame_error`.

    Args:
        network: It maps features [B, T, width] and lengths [B] to scores [B, T, states].
        training: Speech from `Recognizer.batches`.
        development: The same for held-out speech.
        learning_rate: Its peak.
        scale: That of the scores within MMI.
        cross_entropy: Its weight beside MMI.
        seed: Of the order of the batches, and of dropout.
    """

    def __init__(
        self,
        network: nn.Module,
        training: Batches,
        development: Batches | None = None,
        *,
        learning_rate: float = 3e-3,
        weight_decay: float = 0.05,
        scale: float = 0.125,
        cross_entropy: float = 1.0,
        seed: int = 0,
    ) -> None:
        super().__init__(divides_batches=False)
        # `training` is taken by torch, for the mode of a module.
        self.network, self.training_speech, self.development_speech = network, training, development
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.scale, self.cross_entropy, self.seed = scale, cross_entropy, seed
        self.register_buffer("log_priors", training.log_priors, persistent=False)

    def loss(self, batch: Batch) -> Tensor:
        """Return the loss of a batch that is on the module's device, for a frame on average."""
        scores = self.network(batch.features, batch.lengths)
        mmi = mmi_loss(scores, batch.lengths, batch.numerators, batch.denominator, scale=self.scale)
        cross_entropy = _cross_entropy(scores + self.log_priors, batch)
        # Dividing by the scale gives MMI's gradient the size of cross-entropy's.
        losses = mmi.float() / self.scale + self.cross_entropy * cross_entropy
        return (losses * batch.weights).sum() / int(batch.lengths.sum())

    def training_step(self, batch: Batch, index: int) -> Tensor:
        self.batches_taken = self.current_epoch * len(self.training_speech) + index + 1
        loss = self.loss(batch)
        frames = int(batch.lengths.sum())
        self.log("loss", loss.detach(), on_step=False, on_epoch=True, batch_size=frames)
        return loss

    def validation_step(self, batch: Batch, _: int) -> None:
        self.log("development_loss", self.loss(batch), batch_size=int(batch.lengths.sum()))
        log_frame_errors(self, self.network(batch.features, batch.lengths) + self.log_priors, batch)

    def configure_optimizers(self) -> Any:
        self.steps = (self.trainer.max_epochs or 1) * len(self.training_speech)
        group = {"params": self.network.parameters(), "lr": self.learning_rate}
        return self.scheduled(self.adamw([group], self.weight_decay))

    def train_dataloader(self) -> DataLoader[Batch]:
        return DataLoader(
            _Shuffled(self.training_speech, self.seed),
            batch_size=None,
            sampler=EpochSteps(len(self.training_speech)),
            generator=torch.Generator(),
        )

    def val_dataloader(self) -> Any:
        return self.development_speech if self.development_speech else []

    def transfer_batch_to_device(self, batch: Any, device: torch.device, _: int) -> Any:
        return batch.to(device)

    def seed_of_epoch(self) -> int:
        return self.seed * (self.trainer.max_epochs or 1) + self.current_epoch

    def inputs(self) -> object:
        return self.training_speech.signature()

    def state(self) -> dict[str, Any]:
        return dict(self.network.state_dict())

    def restore(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state)


class _Shuffled(Dataset[Batch]):
    """Numbers the batches of all epochs. Each epoch has them in another order."""

    def __init__(self, batches: Batches, seed: int) -> None:
        self._batches = batches
        self._order = lru_cache(maxsize=1)(
            lambda epoch: np.random.default_rng([seed, epoch]).permutation(len(batches))
        )

    def __getitem__(self, number: int) -> Batch:
        epoch, step = divmod(number, len(self._batches))
        return self._batches[self._order(epoch)[step]]


def log_frame_errors(module: LightningModule, logits: Tensor, batch: Batch) -> None:
    """Log how well the logits [B, T, states] tell the aligned states of development speech."""
    frames = int(batch.lengths.sum())
    is_wrong = (logits.argmax(2) != batch.alignments) & (batch.alignments != PADDING)
    metrics = {
        "development_cross_entropy": _cross_entropy(logits, batch).sum() / frames,
        "development_frame_error": 100 * is_wrong.sum() / frames,
    }
    module.log_dict(metrics, batch_size=frames)


def _cross_entropy(logits: Tensor, batch: Batch) -> Tensor:
    """Return each utterance's cross-entropy against its alignment, summed over its frames."""
    by_frame = nn.functional.cross_entropy(
        logits.flatten(0, 1), batch.alignments.flatten(), ignore_index=PADDING, reduction="none"
    )
    return by_frame.view_as(batch.alignments).sum(1)
