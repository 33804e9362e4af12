"""Short-time power spectra and mel filter banks, which every front end starts from."""

import math
import zlib
from collections.abc import Iterator

import torch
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


def frame_chunks(samples: Tensor, window: int, hop: int) -> Iterator[Tensor]:
    """Frames [T, window] on the 16-bit scale, without their mean, a few thousand at a time.

    Frame i is centred on the middle of samples [i·hop, (i + 1)·hop), so its time never drifts.
    The signal is mirrored at its ends. There is always at least one frame.
    """
    length = len(samples)
    count = max(1, (length + hop // 2) // hop)
    for first in range(0, count, CHUNK_FRAMES):
        start = first * hop + hop // 2 - window // 2
        stop = start + (min(CHUNK_FRAMES, count - first) - 1) * hop + window
        index = torch.arange(start, stop, device=samples.device) % (2 * length)
        span = samples[torch.minimum(index, 2 * length - 1 - index)] * INT16_SCALE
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
    return spectrum.real.square() + spectrum.imag.square()


def mel_filters(bands: int, window: int, sample_rate: int) -> tuple[Tensor, Tensor]:
    """Triangular filters on the mel scale, [fft_size / 2 + 1, bands], and their centres in Hz."""
    low, high = (1127 * math.log1p(hz / 700) for hz in (LOWEST_HZ, sample_rate / 2))
    edges = torch.linspace(low, high, bands + 2, dtype=torch.float64)
    hertz = torch.fft.rfftfreq(fft_size(window), 1 / sample_rate, dtype=torch.float64)
    mels = 1127 * torch.log1p(hertz / 700)
    filters = 1 - (mels[:, None] - edges[1:-1]).abs() / (edges[1] - edges[0])
    return filters.clamp(min=0).float(), 700 * torch.expm1(edges[1:-1] / 1127)
