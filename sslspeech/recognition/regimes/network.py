"""Training a `StateNetwork` on aligned speech, by cross-entropy."""

import math
from collections.abc import Sequence
from itertools import cycle, islice
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sslspeech.data.corpus import Utterance
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.models.acoustic import AcousticModel
from sslspeech.models.network import OFFSETS, StateNetwork
from sslspeech.recognition.hmm_design import WIDEST_STATIC
from sslspeech.training.regime import Regime

EPOCHS, BATCH = 8, 256
STEPS_PER_ROOT_FRAME = 4  # So the time to train grows as the root of the speech.
LEARNING_RATE, FINE_TUNING_RATE = 3e-3, 3e-4
WARM_UP, WEIGHT_DECAY = 0.1, 0.05
POOL_FRAMES = 150_000  # Of each kind of speech, in memory during an epoch.
TRANSCRIBED_SHARE = 0.25  # The least part of a batch that has true transcripts.


class Pool(NamedTuple):
    """Frames [N, F]; for those that are aligned, their windows' rows, their states and weights."""

    frames: Tensor
    windows: Tensor
    states: Tensor
    weights: Tensor


class NetworkTraining(Regime):
    """An epoch draws its batches from a new pool of utterances. Every rank takes the same steps.

    Args:
        model: Its tree gives the states, and its projection the frames unless they are wide. A
            network that it has is fine-tuned in a copy.
        machine: The ids of the utterances whose transcripts were recognized.
    """

    def __init__(
        self,
        model: AcousticModel,
        speech: TranscribedSpeech,
        transforms: Tensor | None,
        machine: set[str],
        seed: int,
    ) -> None:
        super().__init__()
        self.tree, self.projection = model.hmm.tree, model.projection
        self.speech, self.transforms, self.seed = speech, transforms, seed
        features, projected = speech.features, speech.features.width <= WIDEST_STATIC
        order = np.random.default_rng(seed).permutation(len(features.utterances))
        shuffled = [u for i in order if (u := features.utterances[i]).id in speech.alignments]
        kinds = ([u for u in shuffled if (u.id in machine) == kind] for kind in (False, True))
        self._kinds = [own for own in kinds if own]
        self._sizes = np.array([sum(features.lengths[u.id] for u in own) for own in self._kinds])
        self._steps = math.ceil(STEPS_PER_ROOT_FRAME * math.sqrt(self._sizes.sum()) / EPOCHS)
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seed)
            width = self.projection.dimension if projected else features.width
            self.network = StateNetwork(width, self.tree.pdfs, projected)
        self._is_new = model.network is None
        if model.network:
            self.network.load_state_dict(model.network.state_dict())

    def inputs(self) -> object:
        kinds = [[u.id for u in own] for own in self._kinds]
        frames = self.projection.matrix, self.transforms
        return [self.speech.signature(), self.speech.alignments, self.tree, frames, kinds]

    def state(self) -> dict[str, Any]:
        return dict(self.network.state_dict())

    def restore(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), weight_decay=WEIGHT_DECAY, fused=True)

    def train_dataloader(self) -> list[str]:
        return ["an epoch"]

    def training_step(self, *_: Any) -> None:
        pool, network, optimizer = self._pool(), self.network, self.trainer.optimizers[0]
        peak = LEARNING_RATE if self._is_new else FINE_TUNING_RATE
        if self._is_new and not self.current_epoch:
            # Halfway to unit variances, since going all the way would magnify the noise.
            roots = pool.frames.float().std(0).clamp(min=1e-6).sqrt()
            network.scale.copy_(1 / roots / roots.square().mean().sqrt())
        with torch.random.fork_rng([self.device] if self.device.type == "cuda" else []):
            torch.manual_seed(self.seed * EPOCHS + self.current_epoch)
            drawn = torch.multinomial(pool.weights, self._steps * BATCH, True).view(-1, BATCH)
            network.counts += (
                pool.states[drawn.ravel()].bincount(None, self.tree.pdfs).to(self.device)
            )
            frames, windows, states = (
                x.to(self.device) for x in (pool.frames, pool.windows[drawn], pool.states[drawn])
            )
            for step, rows in enumerate(windows):
                done = (self.current_epoch + (step + 0.5) / self._steps) / EPOCHS
                rate = peak * min(done / WARM_UP, (1 - done) / (1 - WARM_UP))
                optimizer.param_groups[0]["lr"] = rate
                loss = torch.nn.functional.cross_entropy(
                    network(frames[rows].float()), states[step]
                )
                optimizer.zero_grad()
                loss.backward()
                optimizer.step()
        self.log("cross_entropy", loss.detach(), batch_size=BATCH, prog_bar=True)

    def _pool(self) -> Pool:
        """The next utterances of each kind, with weights that sum to that kind's share."""
        shares = self._sizes / self._sizes.sum()
        if len(shares) == 2 and shares[0] < TRANSCRIBED_SHARE:
            shares = np.array([TRANSCRIBED_SHARE, 1 - TRANSCRIBED_SHARE])
        parts = []
        for own, size, share in zip(self._kinds, self._sizes, shares, strict=True):
            count = min(len(own), math.ceil(len(own) * POOL_FRAMES / size))
            first = self.current_epoch * count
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
            around = (steps[:, None] + torch.tensor(OFFSETS)).clamp(min=0)
            around = torch.minimum(around, batch.lengths[owners, None] - 1)
            windows = (rows - steps)[:, None] + around
            parts.append(Pool(batch.frames.flatten(0, 1).bfloat16(), windows, labels // 2, weights))
        return _joined(parts)


def _joined(parts: Sequence[Pool]) -> Pool:
    firsts = np.cumsum([0, *(len(part.frames) for part in parts[:-1])]).tolist()
    moved = (x._replace(windows=x.windows + first) for x, first in zip(parts, firsts, strict=True))
    return Pool(*map(torch.cat, zip(*moved, strict=True)))
