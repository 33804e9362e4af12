"""A pretrained encoder with a head, trained to score an HMM's tied states."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from sslspeech.errors import InputError
from sslspeech.features.encoders.chunks import Chunk, chunks_of
from sslspeech.features.encoders.components import normalized
from sslspeech.features.encoders.encoder import SAMPLE_RATE, Encoder
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.encoders.layers import padding_of
from sslspeech.models.scorers import SpeechToScore, StateScorer
from sslspeech.models.storage import StoredModel
from sslspeech.runtime.devices import send
from sslspeech.runtime.precision import exact_convolutions, exact_products

HALVES = 2  # An encoder's state lasts about two frames, and each half has its own logits.
HEAD_TAPS = 5
HEAD_DROPOUT = 0.2


class StateHead(nn.Module):
    """Maps the normalized states of an encoder's layers to the logits of an HMM's tied states.

    Args:
        width: Of all the layers, side by side.
        channels: Above 0, it first mixes the layers into so many, and convolves those over time.

    Attributes:
        mean: [width], which is subtracted from each normalized state.
        scale: [width], which it is then multiplied by.
        log_priors: [tied states], their shares of the training frames.
    """

    mean: Tensor
    scale: Tensor
    log_priors: Tensor

    def __init__(self, width: int, states: int, layers: int = 1, channels: int = 0) -> None:
        super().__init__()
        self.layers, self.channels = layers, channels
        self.weight = nn.Parameter(torch.zeros(HALVES * states, channels or width))
        self.bias = nn.Parameter(torch.zeros(HALVES * states))
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("scale", torch.ones(width))
        self.register_buffer("log_priors", torch.zeros(states))
        if channels:
            self.mix = nn.Linear(width, channels)
            self.convolution = nn.Conv1d(channels, channels, HEAD_TAPS, padding="same")
            self.activation = nn.Sequential(nn.GELU(), nn.Dropout(HEAD_DROPOUT))

    def forward(self, states: Tensor, lengths: Sequence[int]) -> Tensor:
        """Return log posteriors [B, 2 S, tied states], for padded encoder states [B, S, width]."""
        hidden = (normalized(states, self.layers) - self.mean) * self.scale
        if self.channels:
            padding = padding_of(lengths, states.device)[..., None]
            hidden = self.activation(self.mix(hidden)).masked_fill(padding, 0)
            hidden = self.activation(self.convolution(hidden.mT).mT)
        logits = nn.functional.linear(hidden, self.weight, self.bias)
        halves = logits.float().unflatten(-1, (HALVES, -1)).flatten(-3, -2)
        return (halves + self.log_priors).log_softmax(-1)


def halves_of_frames(
    front_end: EncoderFrontEnd,
    chunks: Sequence[Chunk],
    frames: int,
    speed: float = 1.0,
) -> list[Tensor]:
    """Return, for each chunk of an utterance, the row of `StateHead` for each frame that it gives.

    A last frame's row may lie beyond the chunk's states.

    Args:
        frames: How many the utterance has.
        speed: The chunks were encoded this much faster. The frames keep their original times.
    """
    encoder: Encoder = front_end.encoder
    rows = []
    for chunk in chunks:
        first, stop = chunk.kept.start, chunk.kept.stop
        kept = frames if stop is None else min(frames, stop - first)
        centers = (torch.arange(first, first + kept) + 0.5) * SAMPLE_RATE / front_end.frame_rate
        halves = HALVES * (encoder.positions_of(centers / speed) + 0.5)
        rows.append(halves.floor().long().clamp(min=0))
        frames -= kept
    return rows


class TunedEncoder(StateScorer):
    """Encodes the audio itself, and gives each state's log posterior over its prior."""

    KIND = "encoder"

    def __init__(self, front_end: EncoderFrontEnd, head: StateHead) -> None:
        super().__init__()
        self.front_end, self.head = front_end, head.eval()

    @torch.no_grad()
    def emissions(self, speech: SpeechToScore) -> Tensor:
        front_end, batch = self.front_end, speech.static
        front_end.encoder.device = device = self.head.weight.device
        settings = front_end.chunk_seconds, front_end.frame_rate
        plans = [chunks_of(utterance, *settings) for utterance in batch.utterances]
        encoded = iter(front_end.encode([chunk for chunks in plans for chunk in chunks]))
        utterances = []
        for chunks, frames in zip(plans, batch.lengths.tolist(), strict=True):
            states = []
            for _, result in zip(chunks, encoded, strict=False):
                if isinstance(result, InputError):
                    raise result
                states.append(send(result["states"], device))
            with exact_products(device), exact_convolutions():
                scores = [self.head(own[None], [len(own)])[0] for own in states]
            pairs = zip(scores, halves_of_frames(front_end, chunks, frames), strict=True)
            parts = [own[send(rows.clamp(max=len(own) - 1), device)] for own, rows in pairs]
            utterances.append(torch.cat(parts) - self.head.log_priors)
        return pad_sequence(utterances, batch_first=True)

    def stored(self) -> StoredModel:
        front_end, _, files = self.front_end.stored()
        return StoredModel(self.KIND, {"front_end": front_end}, dict(self.head.state_dict()), files)

    @classmethod
    def from_stored(cls, stored: StoredModel) -> "TunedEncoder":
        front_end = EncoderFrontEnd.from_stored(stored.settings["front_end"], {}, stored.files)
        tensors = stored.tensors
        channels = len(tensors.get("mix.bias", ()))
        sizes = len(tensors["mean"]), len(tensors["log_priors"]), len(front_end.encoder.layers)
        with torch.random.fork_rng([]):
            head = StateHead(*sizes, channels)
        head.load_state_dict(tensors)
        return cls(front_end, head)
