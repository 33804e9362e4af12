"""The differentiable `HMM`, forward and backward, beside its trellis alone.

The batch is 16 x 500 x 39 synthetic frames, on a loop of 48 phones with 8 Gaussians in each state.
"""

from typing import Any

import torch

from benchmarks.measuring import median_seconds
from sslspeech import HMM
from sslspeech.fsa import trellis

UTTERANCES = 16
FRAMES = 500
DIMENSION = 39
FRAMES_PER_STATE = 3


def run(repeats: int, device: torch.device) -> dict[str, Any]:
    hmm, generator = (
        HMM.random(48, DIMENSION, components=8, seed=0),
        torch.Generator().manual_seed(0),
    )
    # The frames follow the model's own states, so that the posteriors are as sharp as on speech.
    phones = torch.randint(48, (UTTERANCES, FRAMES), generator=generator)
    states = (3 * phones[..., None] + torch.arange(3)).flatten(1)
    states = states.repeat_interleave(FRAMES_PER_STATE, 1)[:, :FRAMES]
    means = hmm.mixtures.gaussians.standard_means.data.mul_(0.5)
    chosen = 8 * states + torch.randint(8, states.shape, generator=generator)
    noise = torch.randn(UTTERANCES, FRAMES, DIMENSION, generator=generator)
    hmm, frames = hmm.to(device), (means[chosen].float() + noise).to(device)
    graphs, lengths = [hmm.graph()] * UTTERANCES, torch.full((UTTERANCES,), FRAMES)
    scores = hmm.label_scores(frames, graphs).detach()

    def with_gradient(totals: torch.Tensor) -> float:
        totals.sum().backward()
        return float(totals.detach().sum())

    def of_scores(values: torch.Tensor) -> float:
        return with_gradient(trellis.log_likelihood([x.fsa for x in graphs], values, lengths))

    calls = {
        "sslspeech": lambda: with_gradient(hmm(frames, lengths, graphs)),
        "trellis alone": lambda: of_scores(scores.clone().requires_grad_()),
        "scored by tensor code": lambda: of_scores(hmm.label_scores(frames, graphs)),
    }
    seconds = median_seconds(calls, repeats)
    for name, value in seconds.items():
        print(f"{name:32}{value:8.3f} s")
    return {
        "seconds": round(seconds["sslspeech"], 4),
        "times_its_trellis": round(seconds["sslspeech"] / seconds["trellis alone"], 2),
        "speedup": {
            "tensor code": round(seconds["scored by tensor code"] / seconds["sslspeech"], 2)
        },
    }
