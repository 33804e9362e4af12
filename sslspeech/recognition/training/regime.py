"""Training any network that scores an HMM's states, by lattice-free MMI and cross-entropy.

The denominator is an unsmoothed n-gram of the aligned phones, with their places in the word and the
pauses. A numerator is the part of it that the transcript allows, with the same scores.
Untranscribed speech gets such a ratio too, with the teacher's best words as the numerator, because
a likelihood alone could be raised by making all frames alike.
"""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR
from torch.utils.data import DataLoader

from sslspeech.models.paths import mmi_loss, smbr_loss
from sslspeech.recognition.training import feeding
from sslspeech.recognition.training.batches import PADDING, Batch, Batches
from sslspeech.recognition.training.memory import BatchSplitter
from sslspeech.runtime.devices import send

WARM_UP = 0.1  # The share of the steps in which the learning rate rises.


class ScorerTraining(LightningModule):
    """The Lightning module that trains a network, or an encoder, through a recognizer's graphs.

    For a loss of your own, extend it and override `loss`, or write any `LightningModule` that takes
    the first three arguments. Then name that as `regime._target_`.

    A step takes a batch of the transcribed speech and, if there is any, one of the untranscribed,
    whose loss it multiplies by α. It uses AdamW, whose rate rises and then falls to zero. After
    each epoch it logs `loss`, `development_loss`, `development_cross_entropy` and
    `development_frame_error`.

    Args:
        network: It maps a batch's `features` and `lengths` to scores [B, T, states].
        training: Speech from `Recognizer.batches`.
        development: The same for held-out speech.
        learning_rate: Its peak.
        scale: That of the scores within MMI.
        cross_entropy: Its weight beside MMI.
        seed: Of the order of the batches, and of dropout.
    """

    log_priors: Tensor
    transitions: Tensor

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
        super().__init__()
        # `training` is taken by torch, for the mode of a module.
        self.network, self.training_speech, self.development_speech = network, training, development
        self.learning_rate, self.weight_decay = learning_rate, weight_decay
        self.scale, self.cross_entropy, self.seed = scale, cross_entropy, seed
        transitions = training.model.hmm.log_transitions().detach().float().cpu()
        self.register_buffer("log_priors", training.step_shares.log(), persistent=False)
        self.register_buffer("transitions", transitions, persistent=False)
        self._terms: dict[str, Tensor] = {}  # Of the latest `loss`, for the log.
        self._splitter = BatchSplitter()
        self._seeded = ExitStack()

    def loss(self, batch: Batch) -> Tensor:
        """Return the loss of a batch that is on the module's device, for a frame on average."""
        return self.loss_of_scores(self.network(batch.features, batch.lengths), batch)

    def loss_of_scores(self, scores: Tensor, batch: Batch) -> Tensor:
        """Return MMI and cross-entropy against the batch's transcripts, given the network's scores.

        With `objective=smbr`, the Bayes risk takes the place of MMI. A frame of a machine
        transcript counts by the confidence of its word.
        """
        frames = int(batch.lengths.sum())
        weights = batch.weights[:, None] * batch.confidences
        cross_entropy = (weights * self.frame_losses(scores, batch)).sum() / frames
        self._terms = {"cross_entropy": cross_entropy.detach()}
        objective = self.training_speech.plan.objective
        if not objective.weights.denominator:
            return cross_entropy
        name, loss = "mmi", partial(mmi_loss, numerators=batch.numerators)
        if objective.name == "smbr":
            name, loss = "smbr", partial(smbr_loss, alignments=batch.alignments)
        losses = loss(
            scores,
            batch.lengths,
            denominator=batch.denominator,
            scale=self.scale,
            transitions=self.transitions,
            margins=self._margins(batch),
        )
        mean_weights = weights.sum(1) / send(batch.lengths, scores.device)
        sequence_loss = (mean_weights * losses.float()).sum() / frames
        self._terms[name] = -sequence_loss.detach()
        # Dividing by the scale gives its gradient the size of cross-entropy's.
        return sequence_loss / self.scale + self.cross_entropy * cross_entropy

    def frame_losses(self, scores: Tensor, batch: Batch) -> Tensor:
        """Return each frame's cross-entropy against its aligned state [B, T], or 0 on padding."""
        logits = (scores.float() + self.log_priors).flatten(0, 1)
        states = batch.alignments.flatten()
        losses = nn.functional.cross_entropy(logits, states, ignore_index=PADDING, reduction="none")
        return losses.view_as(batch.alignments)

    def training_step(self, batches: list[Batch], index: int) -> Tensor:
        speech, losses, terms = self.training_speech, [], None
        for number, (batch, kind) in enumerate(zip(batches, speech.kinds, strict=True)):
            self._seed(index, number)  # So that α changes no noise of the transcribed speech.
            loss = self._splitter.loss(self.loss, replace(batch, denominator=kind.denominator))
            losses.append(loss if batch.is_transcribed else speech.plan.alpha * loss)
            terms = terms or self._terms
        total = sum(losses[1:], losses[0])
        logged = {"loss": total.detach(), **(terms or {})}
        self.log_dict(logged, on_step=False, on_epoch=True, sync_dist=True, batch_size=1)
        return total

    def validation_step(self, batch: Batch, _: int) -> None:
        frames = int(batch.lengths.sum())
        scores = self.network(batch.features, batch.lengths)
        is_wrong = (scores + self.log_priors).argmax(2) != batch.alignments
        metrics = {
            "development_loss": self.loss(batch),
            "development_cross_entropy": self.frame_losses(scores, batch).sum() / frames,
            "development_frame_error": 100 * (is_wrong & (batch.alignments >= 0)).sum() / frames,
        }
        self.log_dict(metrics, sync_dist=True, batch_size=frames)

    def configure_optimizers(self) -> Any:
        groups = [{"params": list(self.network.parameters()), "lr": self.learning_rate}]
        if own_groups := getattr(self.network, "parameter_groups", None):
            groups = own_groups(self.learning_rate)
        # Lightning cannot clip a fused optimizer's gradients under mixed precision.
        fused = self.trainer.precision == "32-true" or not self.trainer.gradient_clip_val
        optimizer = torch.optim.AdamW(groups, weight_decay=self.weight_decay, fused=fused)
        self._steps = max(1, int(self.trainer.estimated_stepping_batches))
        schedule = {"scheduler": LambdaLR(optimizer, lambda x: self._rate(x)), "interval": "step"}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def train_dataloader(self) -> DataLoader[list[Batch]]:
        trainer = self.trainer
        workers = feeding.worker_count(trainer.strategy.root_device)
        place = trainer.world_size, trainer.global_rank
        epochs = trainer.max_epochs or 1
        return feeding.training_loader(self.training_speech, epochs, self.seed, *place, workers)

    def val_dataloader(self) -> Any:
        speech = self.development_speech
        return feeding.development_loader(speech) if speech else []

    def transfer_batch_to_device(self, batch: Any, device: torch.device, _: int) -> Any:
        return [own.to(device) for own in batch] if isinstance(batch, list) else batch.to(device)

    def on_train_start(self) -> None:
        """Take up the schedule at the first epoch, since other ranks may have taken other steps."""
        scheduler: Any = self.lr_schedulers()
        if self.current_epoch and isinstance(scheduler, LambdaLR):
            done = self._steps * self.current_epoch // (self.trainer.max_epochs or 1)
            scheduler.last_epoch = done
            for group in scheduler.optimizer.param_groups:
                group["lr"] = group["initial_lr"] * self._rate(done)
        if self.device.type == "cuda":
            with self.trainer.precision_plugin.forward_context():
                self._splitter.try_out(self, self.training_speech)

    def on_train_epoch_start(self) -> None:
        """Seed the epoch's dropout, and set the caller's random state aside."""
        devices = [self.device] if self.device.type == "cuda" else []
        self._seeded.enter_context(torch.random.fork_rng(devices))
        self._seed()

    def on_train_epoch_end(self) -> None:
        self._seeded.close()

    def _seed(self, *place: int) -> None:
        torch.manual_seed(hash((self.seed, self.current_epoch, self.global_rank, *place)))

    def _rate(self, step: int) -> float:
        """Return the share of the peak learning rate that a step has."""
        done = (step + 0.5) / self._steps
        return max(0.0, min(done / WARM_UP, (1 - done) / (1 - WARM_UP)))

    def _margins(self, batch: Batch) -> Tensor | None:
        """Return what the objective adds to each state's score in the denominator, if anything."""
        speech = self.training_speech
        if not speech.plan.objective.has_margins:
            return None
        phones = send(speech.model.hmm.tree.phone_of_pdfs, batch.alignments.device)
        is_right = phones[batch.alignments.clamp(min=0)][..., None] == phones
        return speech.plan.objective.margins(is_right.float())
