"""Frames for Gaussians, from the hidden states of a pretrained encoder."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from sslspeech.data.audio import read_audio
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.resampling import resample
from sslspeech.errors import InputError
from sslspeech.features import cache, spectrum
from sslspeech.features.encoders.chunks import Chunk, chunks_of
from sslspeech.features.encoders.components import StateMoments, normalized
from sslspeech.features.encoders.encoder import SAMPLE_RATE, Encoder
from sslspeech.features.projection import apply_affine
from sslspeech.runtime.overlap import map_overlapped
from sslspeech.runtime.progress import track
from sslspeech.runtime.threads import map_threads

CHUNKS_AT_ONCE = 64
PROJECTION_CHUNKS = 400  # Spread over the corpus.
LOUDNESS_WINDOW = 0.025
LARGEST_HALF = 65504.0
CUTTING = ("sample_rate", "hop", "chunk_seconds")  # The settings that decide chunks and frames.

# A chunk as it is cached: `states` [S, width] in float16, and each frame's `loudness` [T].
Encoded = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class EncoderFrontEnd:
    """A frame is its log energy, then the main components of the encoder's states.

    The encoders give 50 states a second. These are interpolated to one frame per `hop`, so that
    three HMM states fit into a short phone.

    Attributes:
        sample_rate: Audio is resampled to this before it is to the encoder's 16 kHz. A lower rate
            makes full-band recordings sound like telephone speech.
        chunk_seconds: The most that the encoder takes at once.
        components: [dimension, width + 1], the affine map that `fitted` learns. Without it the
            states stay as they are.
        writes_cache: Keep the states of new audio. That only pays if they are needed again.
        at_hand: The states of chunks that `sample` has given, which need no encoding again.
        companion: A front end with the same lower layers, such as a tuned encoder's. Its states of
            new audio are computed in the same pass and cached, so that no layer runs twice.
    """

    name: ClassVar[str] = "encoder"
    loudness_column: ClassVar[int] = 0

    encoder: Encoder
    sample_rate: int = SAMPLE_RATE
    hop: float = 0.01
    chunk_seconds: float = 8.0
    components: Tensor | None = None
    writes_cache: bool = True
    at_hand: dict[Utterance, Encoded] = field(default_factory=dict, compare=False, repr=False)
    companion: "EncoderFrontEnd | None" = field(default=None, compare=False, repr=False)

    def __post_init__(self) -> None:
        if not (1000 <= self.sample_rate <= 192000 and 0.001 <= self.hop <= LOUDNESS_WINDOW):
            raise InputError("an encoder needs a sample rate from 1000, and a hop up to 0.025")
        if not 1 <= self.chunk_seconds <= 30:
            raise InputError(f"features.chunk_seconds must be 1 to 30, not {self.chunk_seconds}")

    @property
    def frame_rate(self) -> float:
        """Frames per second."""
        return SAMPLE_RATE / round(self.hop * SAMPLE_RATE)

    def beside(self, other: "EncoderFrontEnd | None") -> "EncoderFrontEnd":
        """Return the front end with `other` as its companion, if the two can share any work."""
        if other is None:
            return replace(self, companion=None)
        cuts_alike = all(getattr(self, key) == getattr(other, key) for key in CUTTING)
        shares = cuts_alike and self.encoder.shared_layers(other.encoder) is not None
        return replace(self, companion=other if shares else None)

    def fitted(self, corpus: Corpus, dimension: int, slow: bool = False) -> "EncoderFrontEnd":
        """With `StateMoments.components` of this audio. No label is used."""
        moments = StateMoments(steps=slow)
        for _, encoded in self.sample(corpus):
            moments.add(normalized(torch.from_numpy(encoded["states"]), len(self.encoder.layers)))
        return replace(self, components=moments.components(dimension))

    def sample(self, corpus: Corpus) -> Iterator[tuple[Utterance, Encoded]]:
        """The audio and the states of chunks from all over a corpus. There is at least one."""
        plans = map(self._plan, sorted(corpus.utterances, key=lambda u: u.id))
        chunks = [chunk for plan in plans if isinstance(plan, list) for chunk in plan]
        chunks, usable = chunks[:: 1 + len(chunks) // PROJECTION_CHUNKS], False
        for chunk, encoded in zip(
            chunks, self._stream(chunks, "Choosing a projection"), strict=True
        ):
            if not isinstance(encoded, InputError):
                usable = True
                yield chunk.audio, encoded
        if not usable:
            for utterance, error in zip(corpus.utterances, self(corpus.utterances), strict=True):
                corpus.skip(utterance.id, error)
            raise corpus.nothing_usable("audio")

    def __call__(self, utterances: Sequence[Utterance]) -> Iterator[np.ndarray | InputError]:
        """Each utterance's frames [T, 1 + dimension], or why it has none."""
        plans = [self._plan(utterance) for utterance in utterances]
        chunks = [chunk for plan in plans if isinstance(plan, list) for chunk in plan]
        frames = map(self._frames, chunks, self._stream(chunks, "Encoding"))
        for plan in plans:
            parts = list(islice(frames, len(plan))) if isinstance(plan, list) else [plan]
            errors = [part for part in parts if isinstance(part, InputError)]
            yield errors[0] if errors else np.concatenate(parts)  # type: ignore[arg-type]

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor], dict[str, bytes]]:
        """As JSON values, tensors and files."""
        encoder = self.encoder
        settings = {key: getattr(self, key) for key in CUTTING}
        settings["encoder"] = {key: getattr(encoder, key) for key in ("model", "layers", "config")}
        settings["encoder"] |= {"int8": True} if encoder.int8 else {}
        tensors = {} if self.components is None else {"components": self.components}
        files = {encoder.file_name: encoder.weights}
        return {"name": self.name, "weights": encoder.file_name, **settings}, tensors, files

    @classmethod
    def from_stored(
        cls, settings: Mapping[str, Any], tensors: Mapping[str, Tensor], files: Mapping[str, bytes]
    ) -> "EncoderFrontEnd":
        """The inverse of `stored`."""
        return cls(
            Encoder(**settings["encoder"], weights=files[settings["weights"]]),
            settings["sample_rate"],
            settings["hop"],
            settings["chunk_seconds"],
            tensors.get("components"),
        )

    def _plan(self, utterance: Utterance) -> list[Chunk] | InputError:
        if utterance.is_precomputed:
            return InputError(f"{utterance.audio} is not audio, which the model takes")
        try:
            return chunks_of(utterance, self.chunk_seconds, self.frame_rate)
        except InputError as error:
            return error

    def _stream(self, chunks: Sequence[Chunk], task: str) -> Iterator[Encoded | InputError]:
        """The ranks take a few chunks each in turn, so they share even a single recording."""
        parts = [chunks[i : i + CHUNKS_AT_ONCE] for i in range(0, len(chunks), CHUNKS_AT_ONCE)]
        found = map_overlapped(self._start, parts, self.encoder.device)
        for _, encoded in zip(track(parts, task), found, strict=True):
            yield from encoded

    def encode(self, chunks: Sequence[Chunk]) -> list[Encoded | InputError]:
        """Return each chunk as it is cached, or why it cannot be read."""
        return self._start(chunks)()

    def _start(self, chunks: Sequence[Chunk]) -> Callable[[], list[Encoded | InputError]]:
        """Read the chunks and begin to encode them. Return the function that finishes `encode`."""
        companion = self.companion if self.writes_cache else None

        def cached_or_audio(chunk: Chunk) -> Any:
            try:
                known = self.at_hand.get(chunk.audio) or cache.read(self._path_of(chunk))
                return known or self.read(chunk.audio)
            except InputError as error:
                return error

        found = map_threads(cached_or_audio, chunks)
        new = [index for index, item in enumerate(found) if isinstance(item, Tensor)]
        other = companion.encoder if companion else None
        wait = self.encoder.start([found[index] for index in new], other) if new else list

        def finish() -> list[Encoded | InputError]:
            for index, (states, *others) in zip(new, wait(), strict=True):
                loudness = {"loudness": self._loudness(found[index])}
                found[index] = {"states": in_half(states), **loudness}
                if self.writes_cache:
                    cache.write(self._path_of(chunks[index]), found[index])
                if companion:
                    companions = {"states": in_half(*others), **loudness}
                    cache.write(companion._path_of(chunks[index]), companions)
            return found

        return finish

    def _path_of(self, chunk: Chunk) -> Path:
        settings = *self.encoder.cache_key, self.sample_rate, self.hop, *self.encoder.layers[:-1]
        return cache.path_of(chunk.audio, settings, ".npz")

    def read(self, audio: Utterance) -> Tensor:
        """The samples of a chunk, as the encoder takes them."""
        samples = read_audio(audio.audio, self.sample_rate, audio.channel, audio.start, audio.end)
        longest = round(self.chunk_seconds * SAMPLE_RATE)  # Resampling rounds up.
        return resample(samples, self.sample_rate, SAMPLE_RATE)[:longest]

    def _loudness(self, samples: Tensor) -> np.ndarray:
        window, hop = (round(x * SAMPLE_RATE) for x in (LOUDNESS_WINDOW, self.hop))
        powers = [frames.square().mean(1) for frames in spectrum.frame_chunks(samples, window, hop)]
        return torch.cat(powers).log1p().numpy()

    def _frames(self, chunk: Chunk, encoded: Encoded | InputError) -> np.ndarray | InputError:
        if isinstance(encoded, InputError):
            return encoded
        states = torch.from_numpy(encoded["states"]).float()
        if self.components is not None:
            states = apply_affine(self.components, normalized(states, len(self.encoder.layers)))
        loudness = torch.from_numpy(encoded["loudness"])[:, None]
        centers = (torch.arange(len(loudness))[:, None] + 0.5) * SAMPLE_RATE / self.frame_rate
        positions = self.encoder.positions_of(centers).clamp(0, len(states) - 1)
        loudness, positions = loudness[chunk.kept], positions[chunk.kept]
        before, after = (states[x[:, 0].long()] for x in (positions.floor(), positions.ceil()))
        frames = torch.cat([loudness, torch.lerp(before, after, positions.frac())], 1).numpy()
        if not np.isfinite(frames).all():
            return InputError(f"the encoder gives values that are not finite for {chunk.audio.id}")
        return frames


def in_half(states: Tensor) -> np.ndarray:
    """Return states in float16, as they are cached."""
    return states.clamp(-LARGEST_HALF, LARGEST_HALF).half().numpy()
