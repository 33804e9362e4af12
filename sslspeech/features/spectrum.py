"""Short-time power spectra and mel filter banks, which every front end starts from."""

import zlib
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

INT16_SCALE = 32768.0
PREEMPHASIS = 0.97
LOWEST_HZ = 20.0
CHUNK_FRAMES = 2048
ENERGY_FLOOR = torch.finfo(torch.float32).eps


def add_dither(samples: Tensor, amount: float) -> Tensor:
    """Add noise of `amount` 16-bit steps, seeded by the samples so that it always repeats."""
    if not amount:
        return samples
    generator = torch.Generator().manual_seed(zlib.crc32(samples.cpu().contiguous().numpy().data))
    noise = torch.randn(len(samples), generator=generator).to(samples.device)
    return noise.mul_(amount / INT16_SCALE).add_(samples)


def frame_count(samples: int, hop: int) -> int:
    """How many frames so many samples give."""
    return max(1, (samples + hop // 2) // hop)


def frame_chunks(samples: Tensor, window: int, hop: int) -> Iterator[Tensor]:
    """Frames [T, window] on the 16-bit scale, without their mean, a few thousand at a time.

    Frame i is centred on the middle of samples [i·hop, (i + 1)·hop), so its time never drifts.
    The signal is mirrored at its ends. There is always at least one frame.
    """
    length = len(samples)
    count = frame_count(length, hop)
    for first in range(0, count, CHUNK_FRAMES):
        start = first * hop + hop // 2 - window // 2
        stop = start + (min(CHUNK_FRAMES, count - first) - 1) * hop + window
        outside = [
            torch.arange(a, b, device=samples.device) % (2 * length)
            for a, b in ((start, max(start, 0)), (min(stop, length), stop))
        ]
        before, after = (samples[torch.minimum(i, 2 * length - 1 - i)] for i in outside)
        span = torch.cat([before, samples[max(start, 0) : stop], after]) * INT16_SCALE
        frames = span.unfold(0, window, hop)
        yield frames - frames.mean(1, keepdim=True)


def log_energy(frames: Tensor) -> Tensor:
    """The log of each frame's energy, before pre-emphasis and windowing, [T]."""
    return frames.square().sum(1).clamp(min=ENERGY_FLOOR).log()


def fft_size(window: int) -> int:
    """The least power of two that holds a window."""
    return 1 << (window - 1).bit_length()


def power_spectrum(frames: Tensor) -> Tensor:
    """Pre-emphasis, a Hamming window and the FFT: [T, window] to [T, fft_size / 2 + 1]."""
    window = frames.shape[1]
    emphasized = frames - PREEMPHASIS * torch.cat([frames[:, :1], frames[:, :-1]], 1)
    emphasized *= torch.hamming_window(window, periodic=False, device=frames.device)
    spectrum = torch.fft.rfft(emphasized, fft_size(window))
    squares = torch.view_as_real(spectrum).square_()
    return squares[..., 0] + squares[..., 1]


@lru_cache(maxsize=64)
def mel_filters(bands: int, window: int, sample_rate: int, warp: float) -> tuple[Tensor, Tensor]:
    """Triangular filters on the mel scale, [fft_size / 2 + 1, bands], and their centres in Hz.

    The filters' frequencies are divided by `warp`, except near the ends, which stay in place.
    A warp below 1 suits a short vocal tract.
    """
    nyquist = sample_rate / 2
    plain = 700 * np.expm1(np.linspace(_mel(LOWEST_HZ), _mel(nyquist), bands + 2) / 1127)
    low, high = 100 * max(1, warp), (nyquist - min(500, nyquist / 4)) * min(1, warp)
    knots = [LOWEST_HZ, low, high, nyquist], [LOWEST_HZ, low / warp, high / warp, nyquist]
    edges = _mel(np.interp(plain, *knots))
    mels = _mel(np.fft.rfftfreq(fft_size(window), 1 / sample_rate))[:, None]
    rising, falling = (
        (mels - edges[:-2]) / np.diff(edges)[:-1],
        (edges[2:] - mels) / np.diff(edges)[1:],
    )
    filters = np.minimum(rising, falling).clip(min=0)
    return torch.from_numpy(filters).float(), torch.from_numpy(plain[1:-1])


def _mel(hertz: ArrayLike) -> np.ndarray:
    return 1127 * np.log1p(np.asarray(hertz) / 700)
