"""Training a `StateNetwork` on aligned speech, by cross-entropy."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from sslspeech.data.corpus import Utterance
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.models.acoustic import AcousticModel
from sslspeech.models.network import NetworkShape, StateNetwork
from sslspeech.recognition.aligned_batches import Batch, Batches
from sslspeech.recognition.hmm_design import WIDEST_STATIC
from sslspeech.recognition.regimes.scorer import log_frame_errors
from sslspeech.training.gradient_regime import EpochSteps, GradientRegime

EPOCHS, BATCH = 8, 256
STEPS_PER_ROOT_FRAME = 4  # So the time to train grows as the root of the speech.
LEARNING_RATE, FINE_TUNING_RATE = 3e-3, 3e-4
WEIGHT_DECAY = 0.05
POOL_FRAMES = 150_000  # Of each kind of speech, in memory during an epoch.
TRANSCRIBED_SHARE = 0.25  # The least part of a batch that has true transcripts.


class Pool(NamedTuple):
    """Frames [N, F]; for those that are aligned, their windows' rows, their states and weights."""

    frames: Tensor
    windows: Tensor
    states: Tensor
    weights: Tensor


class FrameBatch(NamedTuple):
    """Windows of frames [B, offsets, F], and the aligned state of each one's middle [B]."""

    number: int
    windows: Tensor
    states: Tensor


class FrameBatches(Dataset[FrameBatch]):
    """Numbers the batches of all epochs, and holds only the current epoch's in memory."""

    def __init__(self, draw_epoch: Callable[[int], Pool], epoch_steps: int) -> None:
        self._epoch, self._epoch_steps = lru_cache(maxsize=1)(draw_epoch), epoch_steps

    def __getitem__(self, number: int) -> FrameBatch:
        epoch, step = divmod(number, self._epoch_steps)
        pool = self._epoch(epoch)
        return FrameBatch(number, pool.frames[pool.windows[step]].float(), pool.states[step])


class NetworkTraining(GradientRegime):
    """An epoch draws its batches from a new pool of utterances. Every rank takes the same steps.

    Args:
        model: Its tree gives the states, and its projection the frames unless they are wide. A
            network that it has is fine-tuned in a copy.
        machine: The ids of the utterances whose transcripts were recognized.
        development: Speech whose cross-entropy and wrong frames are logged after each epoch.
    """

    def __init__(
        self,
        model: AcousticModel,
        speech: TranscribedSpeech,
        transforms: Tensor | None,
        machine: set[str],
        shape: NetworkShape,
        seed: int,
        development: Batches | None = None,
    ) -> None:
        super().__init__(divides_batches=False)
        self.tree, self.projection = model.hmm.tree, model.projection
        self.speech, self.transforms, self.seed = speech, transforms, seed
        features, projected = speech.features, speech.features.width <= WIDEST_STATIC
        order = np.random.default_rng(seed).permutation(len(features.utterances))
        shuffled = [u for i in order if (u := features.utterances[i]).id in speech.alignments]
        kinds = ([u for u in shuffled if (u.id in machine) == kind] for kind in (False, True))
        self._kinds = [own for own in kinds if own]
        self._sizes = np.array([sum(features.lengths[u.id] for u in own) for own in self._kinds])
        self._epoch_steps = math.ceil(STEPS_PER_ROOT_FRAME * math.sqrt(self._sizes.sum()) / EPOCHS)
        self.steps = EPOCHS * self._epoch_steps
        trained = model.part(StateNetwork)
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seed)
            width = self.projection.dimension if projected else features.width
            shape = trained.shape if trained else shape
            self.network = StateNetwork(width, self.tree.pdfs, projected, shape)
        self.development = development
        self._is_new = trained is None
        if trained:
            self.network.load_state_dict(trained.state_dict())

    def inputs(self) -> object:
        kinds = [[u.id for u in own] for own in self._kinds]
        frames = self.projection.matrix, self.transforms
        return [self.speech.signature(), self.speech.alignments, self.tree, frames, kinds]

    def state(self) -> dict[str, Any]:
        return dict(self.network.state_dict())

    def restore(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state)

    def configure_optimizers(self) -> Any:
        peak = LEARNING_RATE if self._is_new else FINE_TUNING_RATE
        return self.scheduled(self.adamw([{"params": self.parameters(), "lr": peak}], WEIGHT_DECAY))

    def train_dataloader(self) -> DataLoader[FrameBatch]:
        batches = FrameBatches(self._draw_epoch, self._epoch_steps)
        return DataLoader(
            batches, None, sampler=EpochSteps(self._epoch_steps), generator=torch.Generator()
        )

    def val_dataloader(self) -> Any:
        return self.development if self.development else []

    def seed_of_epoch(self) -> int:
        return self.seed * EPOCHS + self.current_epoch

    def training_step(self, batch: FrameBatch, _: int) -> Tensor:
        self.batches_taken = batch.number + 1
        loss = torch.nn.functional.cross_entropy(self.network(batch.windows), batch.states)
        self.log("cross_entropy", loss.detach(), batch_size=BATCH, prog_bar=True)
        return loss

    def validation_step(self, batch: Batch, _: int) -> None:
        network, batch = self.network, batch.to(self.device)
        frames = batch.features if network.takes_projected else batch.static.frames
        log_priors = (network.counts / network.counts.sum()).log()
        log_frame_errors(
            self, network.scaled_likelihoods(frames, batch.lengths) + log_priors, batch
        )

    def _draw_epoch(self, epoch: int) -> Pool:
        """Return an epoch's frames on the device, with the windows and states of each batch."""
        pool, network = self._pool(epoch), self.network
        if self._is_new and not epoch:
            # Halfway to unit variances, since going all the way would magnify the noise.
            roots = pool.frames.float().std(0).clamp(min=1e-6).sqrt()
            network.scale.copy_(1 / roots / roots.square().mean().sqrt())
        drawn = torch.multinomial(pool.weights, self._epoch_steps * BATCH, True)
        network.counts += pool.states[drawn].bincount(None, self.tree.pdfs).to(self.device)
        drawn = drawn.view(-1, BATCH)
        parts = pool.frames, pool.windows[drawn], pool.states[drawn], pool.weights[drawn]
        return Pool(*(part.to(self.device) for part in parts))

    def _pool(self, epoch: int) -> Pool:
        """The next utterances of each kind, with weights that sum to that kind's share."""
        shares = self._sizes / self._sizes.sum()
        if len(shares) == 2 and shares[0] < TRANSCRIBED_SHARE:
            shares = np.array([TRANSCRIBED_SHARE, 1 - TRANSCRIBED_SHARE])
        parts = []
        for own, size, share in zip(self._kinds, self._sizes, shares, strict=True):
            count = min(len(own), math.ceil(len(own) * POOL_FRAMES / size))
            first = epoch * count
            part = self._read(list(islice(cycle(own), first, first + count)))
            parts.append(part._replace(weights=part.weights * share / part.weights.sum()))
        return _joined(parts)

    def _read(self, utterances: Sequence[Utterance]) -> Pool:
        parts = []
        for batch in self.speech.features.subset(utterances):
            rows, labels, weights = self.speech.aligned(batch, self.tree)
            if self.network.takes_projected:
                batch = batch.projected(self.projection, self.transforms)
            owners, steps = rows // batch.frames.shape[1], rows % batch.frames.shape[1]
            around = (steps[:, None] + torch.tensor(self.network.shape.offsets)).clamp(min=0)
            around = torch.minimum(around, batch.lengths[owners, None] - 1)
            windows = (rows - steps)[:, None] + around
            parts.append(Pool(batch.frames.flatten(0, 1).bfloat16(), windows, labels // 2, weights))
        return _joined(parts)


def _joined(parts: Sequence[Pool]) -> Pool:
    firsts = np.cumsum([0, *(len(part.frames) for part in parts[:-1])]).tolist()
    moved = (x._replace(windows=x.windows + first) for x, first in zip(parts, firsts, strict=True))
    return Pool(*map(torch.cat, zip(*moved, strict=True)))
