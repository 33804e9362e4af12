"""A small neural network that scores an HMM's tied states, beside its Gaussians."""

from collections.abc import Mapping
from itertools import pairwise

import torch
from torch import Tensor, nn

from sslspeech.runtime.devices import send
from sslspeech.runtime.precision import exact_products

OFFSETS = (-8, -4, 0, 4, 8)  # The frames that it sees, around the one that it scores.
HIDDEN = (384, 384)
DROPOUT = 0.1
# In a search, of the Gaussians' log-density and of the network's. The two make different errors.
GAUSSIAN_WEIGHT, NETWORK_WEIGHT = 0.4, 1.5


class StateNetwork(nn.Module):
    """A multilayer perceptron, as in a hybrid DNN-HMM (Bourlard and Morgan, 1994).

    Attributes:
        scale: [width], which the frames are multiplied by.
        counts: [states], how often training has shown it each one.
        projected: It takes the Gaussians' frames, after the projection and any speaker's
            transform. Otherwise it takes the static features.
    """

    scale: Tensor
    counts: Tensor
    projected: Tensor

    def __init__(self, width: int, states: int, projected: bool) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for inputs, outputs in pairwise((width * len(OFFSETS), *HIDDEN)):
            layers += [nn.Linear(inputs, outputs), nn.ReLU(), nn.LayerNorm(outputs)]
            layers.append(nn.Dropout(DROPOUT))
        self.layers = nn.Sequential(*layers, nn.Linear(HIDDEN[-1], states))
        self.register_buffer("scale", torch.ones(width))
        self.register_buffer("counts", torch.ones(states))
        self.register_buffer("projected", torch.tensor(projected))
        self.takes_projected = projected

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Tensor]) -> "StateNetwork":
        """From its state dict, ready to score."""
        with torch.random.fork_rng([]):
            network = cls(len(arrays["scale"]), len(arrays["counts"]), bool(arrays["projected"]))
        network.load_state_dict(arrays)
        return network.eval()

    def forward(self, windows: Tensor) -> Tensor:
        """Logits [..., states] for the frames at `OFFSETS`, [..., offsets, width]."""
        logits: Tensor = self.layers((windows * self.scale).flatten(-2))
        return logits

    @torch.no_grad()
    def emissions(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """[B, T, states]: each one's log posterior over its prior, for padded utterances."""
        steps = torch.arange(frames.shape[1])[:, None] + torch.tensor(OFFSETS)
        index = torch.minimum(steps.clamp(min=0), lengths[:, None, None] - 1)
        index += frames.shape[1] * torch.arange(len(frames))[:, None, None]
        with exact_products(frames.device):
            logits = self(frames.flatten(0, 1)[send(index.numpy(), frames.device)])
        found: Tensor = logits.log_softmax(2) - (self.counts / self.counts.sum()).log()
        return found


def mixed_scores(label_scores: Tensor, transitions: Tensor, emissions: Tensor) -> Tensor:
    """`HMM.label_scores` [B, T, 2 P], with a network's `emissions` [B, T, P] weighed in."""
    scores = torch.lerp(transitions, label_scores.unflatten(2, (-1, 2)), GAUSSIAN_WEIGHT)
    return scores.add_(emissions[..., None], alpha=NETWORK_WEIGHT).flatten(2)
