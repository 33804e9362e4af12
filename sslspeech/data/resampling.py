"""Changing the sample rate, with the filter of torchaudio's `resample`."""

import math
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

ZERO_CROSSINGS = 16
ROLLOFF = 0.99


def resample(samples: Tensor, rate: int, sample_rate: int) -> Tensor:
    """Resample float32 samples [N] from `rate` to `sample_rate`, both in Hz."""
    if rate == sample_rate:
        return samples
    from scipy.signal import resample_poly  # It takes half a second to import.

    common = math.gcd(rate, sample_rate)
    up, down = sample_rate // common, rate // common
    taps = _low_pass(max(up, down))
    return torch.from_numpy(resample_poly(samples.numpy(), up, down, window=taps))


@lru_cache(maxsize=8)
def _low_pass(factor: int) -> np.ndarray:
    """Return a sinc under a Hann window, which stored models' features were made with."""
    cutoff = ROLLOFF / factor
    reach = math.floor(ZERO_CROSSINGS / cutoff)
    crossings = cutoff * np.arange(-reach, reach + 1)
    window = np.cos(np.pi * crossings / ZERO_CROSSINGS / 2) ** 2
    return (cutoff * np.sinc(crossings) * window).astype(np.float32)
