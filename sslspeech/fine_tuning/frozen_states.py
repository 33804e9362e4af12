"""The states of an encoder's frozen layers, for speech at any speed."""

from collections.abc import Sequence
from fractions import Fraction

import torch
from torch import Tensor

from sslspeech.data.resampling import resample
from sslspeech.features import cache
from sslspeech.features.encoders.chunks import Chunk
from sslspeech.features.encoders.encoder import SAMPLE_RATE
from sslspeech.features.encoders.front_end import LARGEST_HALF, EncoderFrontEnd

SPEED_DENOMINATOR = 100  # Speeds are rounded to hundredths, which keeps the resampler small.


class FrozenStates:
    """Encodes chunks with the lowest `layers` of a front end's encoder.

    A CPU keeps the states in the cache. A GPU computes them again, which costs it less than a disk.
    """

    def __init__(self, front_end: EncoderFrontEnd, layers: int, device: torch.device) -> None:
        self.front_end, self.encoder = front_end, front_end.encoder.up_to([layers])
        self.encoder.device = device

    def __call__(self, chunks: Sequence[Chunk], speeds: Sequence[float]) -> list[Tensor]:
        """Return each chunk's states [S, width], in float16 on the CPU."""
        is_cached = self.encoder.device.type == "cpu"
        settings = "frozen states", self.encoder.file_name, self.front_end.sample_rate
        paths = [
            cache.path_of(chunk.audio, (*settings, speed), ".npy")
            for chunk, speed in zip(chunks, speeds, strict=True)
        ]
        states = [cache.read(path) if is_cached else None for path in paths]
        missing = [at for at, chunk_states in enumerate(states) if chunk_states is None]
        signals = [self._signal(chunks[at], speeds[at]) for at in missing]
        for at, encoded in zip(missing, self.encoder(signals) if missing else [], strict=True):
            states[at] = rounded = encoded.clamp(-LARGEST_HALF, LARGEST_HALF).half().numpy()
            if is_cached:
                cache.write(paths[at], rounded)
        return [torch.from_numpy(chunk_states) for chunk_states in states]

    def _signal(self, chunk: Chunk, speed: float) -> Tensor:
        rate = SAMPLE_RATE * Fraction(speed).limit_denominator(SPEED_DENOMINATOR)
        return resample(self.front_end.read(chunk.audio), round(rate), SAMPLE_RATE)
