"""Perceptual linear prediction (Hermansky, 1990), on a mel filter bank as in HTK and Kaldi."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sslspeech.features import spectrum
from sslspeech.features.front_end import CepstralFrontEnd


@dataclass(frozen=True)
class PLP(CepstralFrontEnd):
    """Cepstra 1 to `order` of an all-pole model of that order, then log energy."""

    name = "plp"
    loudness_column = -1

    hop: float = 0.005

    def _cepstra(self, power: Tensor, centers: Tensor, frames: Tensor) -> Tensor:
        loudness = (power * equal_loudness(centers)).log().div(3).exp().flatten(0, 1)
        # The end bands stand in for 0 Hz and the Nyquist frequency.
        padded = torch.cat([loudness[:, :1], loudness, loudness[:, -1:]], 1)
        autocorrelation = torch.fft.irfft(padded)[:, : self.order + 1]
        cepstra = all_pole_cepstra(levinson(autocorrelation)).float().reshape(*power.shape[:2], -1)
        return torch.cat(
            [cepstra, spectrum.log_energy(frames)[:, None].expand(len(power), -1, 1)], 2
        )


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
