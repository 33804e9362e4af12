"""Classes as a user would write them, outside the package."""

from dataclasses import dataclass

import torch
from torch import nn

import sslspeech


@dataclass(frozen=True)
class Boosted(sslspeech.Objective):
    boost: float = 1.0

    def margins(self, correct):
        return -self.boost * correct


@dataclass(frozen=True)
class Reweighted(sslspeech.Objective):
    @property
    def weights(self):
        return super().weights._replace(numerator=2.0, denominator=-0.7)


@dataclass(frozen=True)
class Entropy(sslspeech.Objective):
    def of_rows(self, joint, labels):
        if labels is not None:
            return super().of_rows(joint, labels)
        return self.alpha * (joint.softmax(1) * joint.log_softmax(1)).sum()


class Convolution(nn.Module):
    def __init__(self, width, states, channels=64):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv1d(width, channels, 5, padding=2), nn.ReLU(), nn.Conv1d(channels, states, 1)
        )

    def forward(self, features, lengths):
        return self.layers(features.transpose(1, 2)).transpose(1, 2)


class FrameTraining(sslspeech.ScorerTraining):
    def loss(self, batch):
        logits = self.network(batch.features, batch.lengths) + self.log_priors
        return nn.functional.cross_entropy(logits.mT, batch.alignments, ignore_index=-1)


class Cepstrum(nn.Module):
    """Random projections of a log spectrum, so that its weights must be saved."""

    def __init__(self, size=20):
        super().__init__()
        self.projection = nn.Linear(64, size)

    def forward(self, samples):
        spectrum = torch.stft(samples, 512, 160, window=torch.hann_window(512), return_complex=True)
        bands = spectrum[:256].abs().square().unflatten(0, (64, 4)).sum(1)
        return self.projection((bands + 1e-5).log().T)
