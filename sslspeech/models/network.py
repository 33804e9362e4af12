"""A small neural network that scores an HMM's tied states, beside its Gaussians."""

from dataclasses import asdict, dataclass
from itertools import pairwise

import torch
from torch import Tensor, nn

from sslspeech.models.scorers import SpeechToScore, StateScorer
from sslspeech.models.storage import StoredModel
from sslspeech.runtime.devices import send
from sslspeech.runtime.precision import exact_products


@dataclass(frozen=True)
class NetworkShape:
    """The layers of a `StateNetwork`.

    Attributes:
        offsets: The frames that it sees, around the one that it scores.
        hidden: The units of each hidden layer.
    """

    offsets: tuple[int, ...] = (-8, -4, 0, 4, 8)
    hidden: tuple[int, ...] = (384, 384)
    dropout: float = 0.1


class StateNetwork(StateScorer):
    """A multilayer perceptron, as in a hybrid DNN-HMM (Bourlard and Morgan, 1994).

    Attributes:
        scale: [width], which the frames are multiplied by.
        counts: [states], in proportion to how often training has shown it each one.
        projected: It takes the Gaussians' frames, after the projection and any speaker's
            transform. Otherwise it takes the static features.
    """

    KIND = "network"

    scale: Tensor
    counts: Tensor
    projected: Tensor

    def __init__(self, width: int, states: int, projected: bool, shape: NetworkShape) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        sizes = (width * len(shape.offsets), *shape.hidden)
        for inputs, outputs in pairwise(sizes):
            layers += [nn.Linear(inputs, outputs), nn.ReLU(), nn.LayerNorm(outputs)]
            layers.append(nn.Dropout(shape.dropout))
        self.layers = nn.Sequential(*layers, nn.Linear(sizes[-1], states))
        self.register_buffer("scale", torch.ones(width))
        self.register_buffer("counts", torch.ones(states))
        self.register_buffer("projected", torch.tensor(projected))
        self.takes_projected, self.shape = projected, shape

    def forward(self, frames: Tensor, lengths: Tensor) -> Tensor:
        """Return each state's log posterior over its prior, [B, T, states], for padded frames."""
        rows = torch.arange(frames.shape[:2].numel(), device=frames.device)
        logits = self.logits(frames, lengths, rows).unflatten(0, frames.shape[:2])
        return logits.log_softmax(2) - (self.counts / self.counts.sum()).log()

    def logits(self, frames: Tensor, lengths: Tensor, rows: Tensor) -> Tensor:
        """Return the logits [N, states] of some frames, which `rows` count through the batch."""
        steps = rows % frames.shape[1]
        lasts = send(lengths - 1, frames.device)[rows // frames.shape[1], None]
        around = steps[:, None] + send(torch.tensor(self.shape.offsets), frames.device)
        windows = frames.flatten(0, 1)[(rows - steps)[:, None] + around.clamp(min=0).minimum(lasts)]
        logits: Tensor = self.layers((windows * self.scale).flatten(1))
        return logits

    @torch.no_grad()
    def emissions(self, speech: SpeechToScore) -> Tensor:
        batch = speech.projected if self.takes_projected else speech.static
        with exact_products(batch.frames.device):
            scores: Tensor = self(batch.frames, batch.lengths)
        return scores

    def stored(self) -> StoredModel:
        shape = {k: list(x) if isinstance(x, tuple) else x for k, x in asdict(self.shape).items()}
        return StoredModel(self.KIND, shape, dict(self.state_dict()))

    @classmethod
    def from_stored(cls, stored: StoredModel) -> "StateNetwork":
        settings, tensors = stored.settings, stored.tensors
        shape = NetworkShape(
            tuple(settings["offsets"]), tuple(settings["hidden"]), settings["dropout"]
        )
        sizes = len(tensors["scale"]), len(tensors["counts"])
        with torch.random.fork_rng([]):
            network = cls(*sizes, bool(tensors["projected"]), shape)
        network.load_state_dict(tensors)
        return network.eval()
