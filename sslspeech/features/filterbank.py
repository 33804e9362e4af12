"""Log powers of mel bands."""

from dataclasses import dataclass

from torch import Tensor

from sslspeech.features.front_end import FrontEnd


@dataclass(frozen=True)
class Filterbank(FrontEnd):
    """One value per band, whatever the `order`."""

    name = "filterbank"
    loudness_column = 0

    def _cepstra(self, power: Tensor, centers: Tensor, frames: Tensor) -> Tensor:
        return power.log()
