"""What the cepstral front ends share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from sslspeech.errors import InputError
from sslspeech.features import spectrum
from sslspeech.runtime.devices import send
from sslspeech.runtime.precision import exact_products

# Late reverberation, as `dereverb` imagines it: its delay and its length in seconds.
LATE_DELAY, LATE_SECONDS = 0.04, 0.85
MIN_KEPT = 0.1  # Of a band's power.


class Reverberation(NamedTuple):
    """Made-up reverberation: the seconds in which it falls by 60 dB, and its relative power."""

    seconds: float
    power: float

    def __call__(self, power: Tensor, frame_rate: float) -> Tensor:
        """Add a decaying tail to band powers [..., T, bands]."""
        return power + self.power * _tail(power, self.seconds, frame_rate, 1)


def _tail(power: Tensor, seconds: float, frame_rate: float, delay: int) -> Tensor:
    """The mean of the frames from `delay` back, with weights that fall by 60 dB in `seconds`."""
    from scipy.signal import lfilter

    decay = 10 ** (-6 / (seconds * frame_rate))
    tail = lfilter([0] * delay + [1 - decay], [1, -decay], power.cpu().numpy(), -2)
    return torch.from_numpy(tail).to(power)


@dataclass(frozen=True)
class CepstralFrontEnd(ABC):
    """Settings of a front end. Call it on samples [N] to get frames [T, order + 1].

    Attributes:
        sample_rate: In Hz; audio is resampled to it.
        window: Length of the Hamming window, in seconds.
        hop: Time between frames, in seconds.
        order: Cepstra per frame, besides the one that measures loudness.
        bands: Mel filters.
        dither: Noise added to the samples, in 16-bit steps.
        dereverb: The share of each band's recent power that is taken off as late reverberation.
    """

    name: ClassVar[str]
    loudness_column: ClassVar[int]

    sample_rate: int = 16000
    window: float = 0.025
    hop: float = 0.01
    order: int = 12
    bands: int = 23
    dither: float = 1.0
    dereverb: float = 0.0

    def __post_init__(self) -> None:
        if not (1000 <= self.sample_rate <= 192000 and 0.001 <= self.hop <= self.window <= 1):
            raise InputError(f"the sample rate, window or hop is out of range in {self}")
        if not 1 <= self.order < self.bands <= 256:
            raise InputError(f"order must be from 1 and below bands, at most 256, in {self}")
        if not 0 <= self.dereverb <= 2:
            raise InputError(f"dereverb must be from 0 to 2, not {self.dereverb}")

    @property
    def hop_samples(self) -> int:
        """The hop, rounded to whole samples."""
        return round(self.hop * self.sample_rate)

    @property
    def frame_rate(self) -> float:
        """Frames per second."""
        return self.sample_rate / self.hop_samples

    def __call__(self, samples: Tensor, warp: float = 1.0) -> Tensor:
        return self.warped(samples, [warp])[0]

    def warped(
        self, samples: Tensor, warps: Sequence[float], room: Reverberation | None = None
    ) -> Tensor:
        """Frames [warps, T, order + 1] under each frequency warp, from one pass of FFTs."""
        window = round(self.window * self.sample_rate)
        banks = [spectrum.mel_filters(self.bands, window, self.sample_rate, w) for w in warps]
        filters, centers = (send(torch.stack(x), samples.device) for x in zip(*banks, strict=True))
        chunks = []
        dithered = spectrum.add_dither(samples, self.dither)
        for frames in spectrum.frame_chunks(dithered, window, self.hop_samples):
            with exact_products(samples.device):
                power = (spectrum.power_spectrum(frames) @ filters).clamp(min=spectrum.ENERGY_FLOOR)
                if room or self.dereverb:
                    plain, power = (
                        power,
                        self._drier(room(power, self.frame_rate) if room else power),
                    )
                    frames = frames * (power[0].sum(1, True) / plain[0].sum(1, True)).sqrt()
                chunks.append(self._cepstra(power, centers[:, None], frames))
        return torch.cat(chunks, 1)

    def _drier(self, power: Tensor) -> Tensor:
        """Spectral subtraction of late reverberation (Lebart and others, 2001)."""
        late = _tail(power, LATE_SECONDS, self.frame_rate, round(LATE_DELAY * self.frame_rate))
        return torch.maximum(power - self.dereverb * late, MIN_KEPT * power)

    @abstractmethod
    def _cepstra(self, power: Tensor, centers: Tensor, frames: Tensor) -> Tensor:
        """From band powers [warps, T, bands], their frequencies, and the frames [T, window]."""
