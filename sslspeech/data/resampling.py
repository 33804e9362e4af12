"""Changing the sample rate: by torchaudio where it loads, and to the same samples where not."""

import logging
import math
from collections.abc import Callable
from functools import cache

import torch
from torch import Tensor

log = logging.getLogger(__name__)

ZERO_CROSSINGS = 16
ROLLOFF = 0.99
LARGEST_FILTER = 1 << 20  # The filter would take gigabytes for an odd rate, such as 44,101 Hz.


def resample(samples: Tensor, rate: int, sample_rate: int) -> Tensor:
    """Resample float32 samples [N] from `rate` to `sample_rate`, both in Hz."""
    if rate == sample_rate:
        return samples
    common = math.gcd(rate, sample_rate)
    if rate * sample_rate > LARGEST_FILTER * common**2:
        from scipy.signal import resample_poly

        return torch.from_numpy(resample_poly(samples.numpy(), sample_rate, rate)).float()
    if torchaudio_resample := _torchaudio_resample():
        return torchaudio_resample(samples, rate, sample_rate, ZERO_CROSSINGS, ROLLOFF)
    return sinc_resample(samples, rate // common, sample_rate // common)


def sinc_resample(samples: Tensor, down: int, up: int) -> Tensor:
    """Return `up` samples for every `down`, by a polyphase sinc filter under a Hann window.

    Each step rounds as torchaudio's does, so that the two agree to the last bit.
    """
    cutoff = min(down, up) * ROLLOFF
    reach = math.ceil(ZERO_CROSSINGS * down / cutoff)
    taps = torch.arange(-reach, reach + down, dtype=samples.dtype) / down
    phases = torch.arange(up, dtype=samples.dtype) / up
    angles = ((taps - phases[:, None]) * cutoff).clamp(-ZERO_CROSSINGS, ZERO_CROSSINGS) * math.pi
    window = (angles / ZERO_CROSSINGS / 2).cos() ** 2
    filters = (angles.sin() / angles).nan_to_num(1.0) * (window * (cutoff / down))
    padded = torch.nn.functional.pad(samples, (reach, reach + down))
    by_phase = torch.nn.functional.conv1d(padded[None, None], filters[:, None], stride=down)[0]
    length = torch.tensor(up * len(samples) / down, dtype=torch.float32).ceil()
    return by_phase.T.flatten()[: int(length)]


@cache
def _torchaudio_resample() -> Callable[..., Tensor] | None:
    try:
        from torchaudio.functional import resample as theirs
    except ModuleNotFoundError:
        return None
    except Exception as error:  # One that was built for another torch fails in many ways.
        log.info("resampling without torchaudio, to the same samples; it does not load: %s", error)
        return None
    return theirs
