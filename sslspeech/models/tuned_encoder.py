"""A pretrained encoder that was fine-tuned to score an HMM's tied states."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from sslspeech.errors import InputError
from sslspeech.features.encoders.chunks import Chunk, chunks_of
from sslspeech.features.encoders.encoder import SAMPLE_RATE, Encoder
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.models.scorers import SpeechToScore, StateScorer
from sslspeech.models.storage import StoredModel
from sslspeech.runtime.devices import send
from sslspeech.runtime.precision import exact_products

HALVES = 2  # An encoder's state lasts about two frames, and each half has its own logits.


class StateHead(nn.Module):
    """A linear map from an encoder's normalized states to the logits of an HMM's tied states.

    Attributes:
        mean: [width], which is subtracted from each normalized state.
        scale: [width], which it is then multiplied by.
        log_priors: [tied states], their shares of the training frames.
    """

    mean: Tensor
    scale: Tensor
    log_priors: Tensor

    def __init__(self, width: int, states: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(HALVES * states, width))
        self.bias = nn.Parameter(torch.zeros(HALVES * states))
        self.register_buffer("mean", torch.zeros(width))
        self.register_buffer("scale", torch.ones(width))
        self.register_buffer("log_priors", torch.zeros(states))

    def forward(self, states: Tensor) -> Tensor:
        """Return log posteriors [..., 2 S, tied states], for encoder states [..., S, width]."""
        normalized = nn.functional.layer_norm(states.float(), states.shape[-1:])
        logits = nn.functional.linear((normalized - self.mean) * self.scale, self.weight, self.bias)
        halves = logits.float().unflatten(-1, (HALVES, -1)).flatten(-3, -2)
        return (halves + self.log_priors).log_softmax(-1)


def halves_of_frames(
    front_end: EncoderFrontEnd,
    chunks: Sequence[Chunk],
    states: Sequence[int],
    frames: int,
    speed: float = 1.0,
) -> list[Tensor]:
    """Return, for each chunk of an utterance, the row of `StateHead` for each frame that it gives.

    Args:
        states: How many the encoder gave for each chunk.
        frames: How many the utterance has.
        speed: The chunks were encoded this much faster. The frames keep their original times.
    """
    encoder: Encoder = front_end.encoder
    rows = []
    for chunk, count in zip(chunks, states, strict=True):
        first, stop = chunk.kept.start, chunk.kept.stop
        kept = frames if stop is None else min(frames, stop - first)
        centers = (torch.arange(first, first + kept) + 0.5) * SAMPLE_RATE / front_end.frame_rate
        halves = HALVES * (encoder.positions_of(centers / speed) + 0.5)
        rows.append(halves.floor().long().clamp(0, HALVES * count - 1))
        frames -= kept
    return rows


class TunedEncoder(StateScorer):
    """Encodes the audio itself, and gives each state's log posterior over its prior."""

    KIND = "encoder"

    def __init__(self, front_end: EncoderFrontEnd, head: StateHead) -> None:
        super().__init__()
        self.front_end, self.head = front_end, head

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
            rows = halves_of_frames(front_end, chunks, list(map(len, states)), frames)
            with exact_products(device):
                parts = [self.head(x)[send(at, device)] for x, at in zip(states, rows, strict=True)]
            utterances.append(torch.cat(parts) - self.head.log_priors)
        return pad_sequence(utterances, batch_first=True)

    def stored(self) -> StoredModel:
        front_end, _, files = self.front_end.stored()
        return StoredModel(self.KIND, {"front_end": front_end}, dict(self.head.state_dict()), files)

    @classmethod
    def from_stored(cls, stored: StoredModel) -> "TunedEncoder":
        head = StateHead(len(stored.tensors["mean"]), len(stored.tensors["log_priors"]))
        head.load_state_dict(stored.tensors)
        return cls(
            EncoderFrontEnd.from_stored(stored.settings["front_end"], {}, stored.files), head
        )
