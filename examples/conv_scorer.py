"""A convolutional network, trained by lattice-free MMI through a recognizer's graphs.

python conv_scorer.py $SSLSPEECH_DATA/an4
"""

import random
import sys

import torch
from torch import Tensor, nn

import sslspeech

EPOCHS = 6
SCALE = 0.125  # Of the scores against the graphs' own weights, in training and in the search.


class ConvScorer(nn.Module):
    """Scores each tied state from 23 frames around it."""

    def __init__(self, width: int, states: int, channels: int = 160) -> None:
        super().__init__()
        layers: list[nn.Module] = [nn.Dropout(0.1)]
        for inputs, dilation in zip([width, *[channels] * 3], (1, 2, 4, 4), strict=True):
            layers.append(nn.Conv1d(inputs, channels, 3, padding="same", dilation=dilation))
            layers += [nn.ReLU(), nn.BatchNorm1d(channels), nn.Dropout(0.1)]
        self.layers = nn.Sequential(*layers, nn.Conv1d(channels, states, 1))

    def forward(self, features: Tensor, lengths: Tensor) -> Tensor:
        return self.layers(features.transpose(1, 2)).transpose(1, 2)


if __name__ == "__main__":
    corpus, seed = sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 0
    random.seed(seed), torch.manual_seed(seed)
    settings = {"data.path": corpus, "data.development": 0, "seed": seed}
    gaussians = sslspeech.train("an4", settings).model
    batches = gaussians.batches(corpus, subset="train")

    network = ConvScorer(batches.width, batches.states)
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 4e-3, EPOCHS * len(batches))
    for _ in range(EPOCHS):
        for batch in random.sample(list(batches), len(batches)):
            scores = network(batch.features, batch.lengths)
            graphs = batch.numerators, batch.denominator
            mmi = sslspeech.mmi_loss(scores, batch.lengths, *graphs, scale=SCALE).sum()
            logits = (scores + batches.log_priors).transpose(1, 2)
            frames = nn.functional.cross_entropy(logits, batch.alignments, ignore_index=-1)
            optimizer.zero_grad()
            (mmi / SCALE / batch.lengths.sum() + frames).backward()
            optimizer.step(), schedule.step()

    gaussians.with_scorer(network, scale=SCALE).save("conv_model")
    loaded = sslspeech.load("conv_model", scorer=ConvScorer)
    for name, model in (("Gaussians", gaussians), ("network", loaded)):
        print(f"{name}: WER {model.evaluate(corpus, subset='test').wer:.2f}")
