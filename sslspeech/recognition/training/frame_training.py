"""Training the small `StateNetwork`, which learns fastest from few frames of many utterances."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from sslspeech.data.corpus import Utterance
from sslspeech.features.batches import SpeechBatch
from sslspeech.recognition.training.batches import Batch, Batches
from sslspeech.recognition.training.regime import ScorerTraining

STEP_FRAMES = 256  # Of all the kinds of speech, and of all ranks together.


class StaticBatches(Batches):
    """Batches of the static features, for frames too wide to have needed their neighbours."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.width = self.speech.features.width

    def _features(
        self, utterances: Sequence[Utterance], random: np.random.Generator | None
    ) -> tuple[Tensor, SpeechBatch]:
        static = self.speech.features.batch(utterances)
        return static.frames, static


class FrameTraining(ScorerTraining):
    """Minimizes the cross-entropy of a few frames that it draws from each batch."""

    network: Any

    def loss(self, batch: Batch) -> Tensor:
        if not self.training:
            return super().loss(batch)
        count = STEP_FRAMES // len(self.training_speech.kinds) // self.trainer.world_size
        chances = (batch.weights[:, None] * (batch.alignments >= 0)).flatten()
        drawn = torch.multinomial(chances, max(1, count), replacement=True)
        logits = self.network.logits(batch.features, batch.lengths, drawn)
        loss = nn.functional.cross_entropy(logits, batch.alignments.flatten()[drawn])
        self._terms = {"cross_entropy": loss.detach()}
        return loss
