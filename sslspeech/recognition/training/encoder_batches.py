"""Batches for an encoder: audio for a GPU, and for a CPU the cached states of the frozen layers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from sslspeech.data.corpus import Utterance
from sslspeech.data.resampling import resample
from sslspeech.errors import InputError
from sslspeech.features import cache
from sslspeech.features.encoders.chunks import Chunk, chunks_of
from sslspeech.features.encoders.encoder import SAMPLE_RATE, long_enough
from sslspeech.features.encoders.front_end import EncoderFrontEnd, in_half
from sslspeech.models.tuned_encoder import halves_of_frames
from sslspeech.recognition.training.batches import Batches

LONGEST_ENCODED = 30.0  # Seconds that any encoder takes.
SPEED_DENOMINATOR = 100  # Speeds are rounded to hundredths, which keeps the resampler small.


@dataclass(frozen=True)
class EncoderInput:
    """The chunks of a batch's utterances, and where each frame lies in them.

    Attributes:
        chunks: Padded samples [chunks, N], or the frozen layers' states [chunks, S, width].
        sizes: Each chunk's length.
        counts: Each utterance's number of chunks.
        places: [B, T, 2]: for each frame, its chunk among the utterance's, and its half of a state.
    """

    chunks: Tensor
    sizes: list[int]
    counts: list[int]
    places: Tensor

    def __getitem__(self, rows: slice) -> "EncoderInput":
        first = sum(self.counts[: rows.start])
        own = slice(first, first + sum(self.counts[rows]))
        sizes = self.sizes[own]
        chunks = self.chunks[own, : max(sizes)]
        return EncoderInput(chunks, sizes, self.counts[rows], self.places[rows])

    def mapped(self, change: Callable[[Tensor], Tensor]) -> "EncoderInput":
        """Return it with each tensor changed."""
        return replace(self, chunks=change(self.chunks), places=change(self.places))


@dataclass(frozen=True)
class EncoderFeed:
    """Makes the `EncoderInput` of utterances.

    Attributes:
        frozen: Gives the states that training does not change.
        is_whole: Nothing else of the encoder is used, so recognition needs the same states.
        as_audio: Leave the frozen layers to the network, which costs a GPU less than a disk.
        speeds: In training, each utterance is heard at one of these.
    """

    frozen: EncoderFrontEnd
    is_whole: bool
    as_audio: bool
    speeds: Sequence[float] = (1.0,)

    def __call__(
        self,
        utterances: Sequence[Utterance],
        frames: Sequence[int],
        random: np.random.Generator | None = None,
    ) -> EncoderInput:
        """Return the input of utterances of so many frames. `random` draws their speeds."""
        frozen = self.frozen
        possible = [x for x in self.speeds if frozen.chunk_seconds / x <= LONGEST_ENCODED]
        heard, counts, places = list[tuple[Chunk, float]](), [], []
        for utterance, length in zip(utterances, frames, strict=True):
            speed = float(random.choice(possible)) if random and possible else 1.0
            chunks = chunks_of(utterance, frozen.chunk_seconds, frozen.frame_rate)
            halves = enumerate(halves_of_frames(frozen, chunks, length, speed))
            places.append(torch.cat([torch.stack([0 * x + n, x], 1) for n, x in halves]))
            heard += [(chunk, speed) for chunk in chunks]
            counts.append(len(chunks))
        parts = [self._signal(*x) for x in heard] if self.as_audio else self._states(heard)
        padded = pad_sequence(parts, batch_first=True)
        return EncoderInput(padded, list(map(len, parts)), counts, pad_sequence(places, True))

    def _signal(self, chunk: Chunk, speed: float) -> Tensor:
        rate = SAMPLE_RATE * Fraction(speed).limit_denominator(SPEED_DENOMINATOR)
        return long_enough(resample(self.frozen.read(chunk.audio), round(rate), SAMPLE_RATE))

    def _states(self, heard: Sequence[tuple[Chunk, float]]) -> list[Tensor]:
        """Return the frozen states [S, width] of chunks at their speeds, in float16."""
        encoder = self.frozen.encoder
        if self.is_whole and all(speed == 1 for _, speed in heard):
            encoded = self.frozen.encode([chunk for chunk, _ in heard])
            if errors := [x for x in encoded if isinstance(x, InputError)]:
                raise errors[0]
            return [torch.from_numpy(x["states"]) for x in encoded]  # type: ignore[index]
        name = "frozen states", *encoder.cache_key, *encoder.layers[:-1], self.frozen.sample_rate
        paths = [cache.path_of(chunk.audio, (*name, speed), ".npy") for chunk, speed in heard]
        states = list(map(cache.read, paths))
        missing = [at for at, own in enumerate(states) if own is None]
        signals = [self._signal(*heard[at]) for at in missing]
        for at, new in zip(missing, encoder(signals) if missing else [], strict=True):
            states[at] = in_half(new)
            cache.write(paths[at], states[at])
        return list(map(torch.from_numpy, states))


class EncoderBatches(Batches):
    """`Batches` whose features are an `EncoderInput`."""

    def __init__(self, feed: EncoderFeed, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.feed = feed

    def prepare_for_workers(self) -> None:
        """Do nothing, since the Gaussians' frames are not read."""

    def _features(
        self, utterances: Sequence[Utterance], random: np.random.Generator | None
    ) -> tuple[EncoderInput, None]:
        frames = [self.speech.features.lengths[utterance.id] for utterance in utterances]
        return self.feed(utterances, frames, random), None
