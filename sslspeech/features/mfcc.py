"""Mel-frequency cepstral coefficients, as Kaldi computes them, and the log mel powers alone."""

from dataclasses import dataclass

import torch
from torch import Tensor

from sslspeech.features.front_end import CepstralFrontEnd

LIFTER = 22


@dataclass(frozen=True)
class MFCC(CepstralFrontEnd):
    """Cepstra 0 to `order`."""

    name = "mfcc"
    loudness_column = 0

    def _cepstra(self, power: Tensor, centers: Tensor, frames: Tensor) -> Tensor:
        orders = torch.arange(self.order + 1, device=power.device)
        bands = torch.arange(self.bands, device=power.device)
        cosines = torch.cos(torch.pi / self.bands * (bands[:, None] + 0.5) * orders)
        norms = ((1 + (orders > 0)) / self.bands).sqrt()
        lifter = 1 + LIFTER / 2 * torch.sin(torch.pi * orders / LIFTER)
        return power.log() @ (cosines * norms * lifter)


@dataclass(frozen=True)
class Filterbank(CepstralFrontEnd):
    """One value per band, whatever the `order`."""

    name = "filterbank"
    loudness_column = 0

    def _cepstra(self, power: Tensor, centers: Tensor, frames: Tensor) -> Tensor:
        return power.log()
