"""Perceptual linear prediction (Hermansky, 1990), on a mel filter bank as in HTK and Kaldi."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sslspeech.errors import InputError
from sslspeech.features import spectrum
from sslspeech.precision import exact_products


@dataclass(frozen=True)
class PLP:
    """Settings of the front end. Call it on samples [N] to get frames [T, order + 1].

    Attributes:
        sample_rate: In Hz; audio is resampled to it.
        window: Length of the Hamming window, in seconds.
        hop: Time between frames, in seconds.
        order: Poles of the all-pole model, and cepstra per frame. Log energy comes last.
        bands: Mel filters.
        dither: Noise added to the samples, in 16-bit steps.
    """

    sample_rate: int = 16000
    window: float = 0.025
    hop: float = 0.005
    order: int = 12
    bands: int = 23
    dither: float = 1.0

    def __post_init__(self) -> None:
        if not (1000 <= self.sample_rate <= 192000 and 0.001 <= self.hop <= self.window <= 1):
            raise InputError(f"the sample rate, window or hop is out of range in {self}")
        if not 1 <= self.order <= self.bands <= 256:
            raise InputError(f"order must be from 1 to bands, and bands at most 256, in {self}")

    @property
    def frame_rate(self) -> float:
        """Frames per second, after the hop is rounded to whole samples."""
        return self.sample_rate / round(self.hop * self.sample_rate)

    def __call__(self, samples: Tensor) -> Tensor:
        window, hop = round(self.window * self.sample_rate), round(self.hop * self.sample_rate)
        filters, centers = spectrum.mel_filters(self.bands, window, self.sample_rate)
        filters = (filters * equal_loudness(centers).float()).to(samples.device)
        chunks = []
        for frames in spectrum.frame_chunks(spectrum.add_dither(samples, self.dither), window, hop):
            with exact_products(samples.device):
                power = spectrum.power_spectrum(frames) @ filters
            loudness = power.clamp(min=spectrum.ENERGY_FLOOR).double().pow(1 / 3)
            # The end bands stand in for 0 Hz and the Nyquist frequency.
            padded = torch.cat([loudness[:, :1], loudness, loudness[:, -1:]], 1)
            autocorrelation = torch.fft.irfft(padded)[:, : self.order + 1]
            cepstra = all_pole_cepstra(levinson(autocorrelation)).float()
            chunks.append(torch.cat([cepstra, spectrum.log_energy(frames)[:, None]], 1))
        return torch.cat(chunks)


def equal_loudness(hertz: Tensor) -> Tensor:
    """Hermansky's approximation to the ear's sensitivity at 40 dB."""
    squared = hertz.square()
    return (squared / (squared + 1.6e5)).square() * (squared + 1.44e6) / (squared + 9.61e6)


def levinson(autocorrelation: Tensor) -> Tensor:
    """Lags 0 to P, [T, P + 1], to the coefficients a [T, P] that predict x[n] as Σ a_k x[n - k]."""
    lags = autocorrelation.T.contiguous()
    coefficients, error = lags[:0], lags[0]
    for order in range(1, len(lags)):
        reflection = (lags[order] - (coefficients * lags[1:order].flip(0)).sum(0)) / error
        coefficients = torch.cat(
            [coefficients - reflection * coefficients.flip(0), reflection[None]]
        )
        error = error * (1 - reflection.square())
    return coefficients.T


def all_pole_cepstra(coefficients: Tensor) -> Tensor:
    """Cepstra 1 to P, [T, P], of the filter 1 / (1 - Σ a_k z^-k)."""
    a = coefficients.T
    scaled = a[:0]  # Row k - 1 holds k · c_k.
    for n in range(1, len(a) + 1):
        scaled = torch.cat([scaled, (n * a[n - 1] + (scaled * a[: n - 1].flip(0)).sum(0))[None]])
    return scaled.T / torch.arange(1, len(a) + 1, device=a.device)
