"""A semi-supervised loss of your own: two noisy views of untranscribed speech must agree.

From this folder:

    sslspeech train -m --config-dir configs +experiment=consistency regime.agreement=0,0.5,2
"""

from typing import Any

from torch import Tensor

import sslspeech


class Consistency(sslspeech.ScorerTraining):
    """Adds the symmetric divergence of two passes, as R-Drop does (Liang and others, 2021)."""

    def __init__(self, *speech: Any, agreement: float = 1.0, **settings: Any) -> None:
        super().__init__(*speech, **settings)
        self.agreement = agreement

    def loss(self, batch: sslspeech.Batch) -> Tensor:
        scores = self.network(batch.features, batch.lengths)
        loss = self.loss_of_scores(scores, batch)
        if batch.is_transcribed:
            return loss
        other = self.network(batch.features, batch.lengths)  # With other masks and dropout.
        first, second = ((x + self.log_priors).log_softmax(2) for x in (scores, other))
        divergences = ((first.exp() - second.exp()) * (first - second)).sum(2) / 2
        is_speech = batch.alignments >= 0
        return loss + self.agreement * (divergences * is_speech).sum() / is_speech.sum()
