"""What is measured of each frame of a recording, to find its speech and its speakers."""

import math
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sslspeech.segmentation.silero import CHUNK, load_silero

SAMPLE_RATE = 16000
FRAME_RATE = 100
HOP = SAMPLE_RATE // FRAME_RATE
WINDOW = 400  # Samples. This and the bands are those that the speaker model was trained on.
BANDS = 40
SPEECH_BANDS = slice(2, 31)  # 150 to 4,000 Hz, above the rumble of wind and handling.
BLOCK_SECONDS = 32  # A whole number of frames, and of the detector's chunks.
LOUD_QUANTILE = 0.95  # Of the frames' power, which is brought to `LOUD_POWER`.
LOUD_POWER = 0.5  # A voice then lies near -30 dB of full scale.
LEAST_POWER = 1e-12  # A fainter frame is digital silence.

Reader = Callable[[float, float], Tensor]  # Returns the samples between two times.


class Frames(NamedTuple):
    """The measurements of a recording, with a row for each 10 ms. Its gain does not change them.

    Attributes:
        mels: [T, BANDS], the power in each mel band.
        speech: [T], the probability of speech.
    """

    mels: np.ndarray
    speech: np.ndarray

    @classmethod
    def of(cls, read: Reader, seconds: float) -> "Frames":
        """Measure a recording, a block at a time."""

        def blocks() -> Iterator[Tensor]:
            for start in range(0, max(1, math.ceil(seconds - 1 / FRAME_RATE)), BLOCK_SECONDS):
                yield read(start, min(seconds, start + BLOCK_SECONDS))

        mels = np.concatenate([mel_powers(samples) for samples in blocks()])
        # The detector misses much of a faint recording, so all are made equally loud.
        gain = _gain(mels[:, SPEECH_BANDS].sum(1))
        of_chunks = load_silero()(gain * samples for samples in blocks()).numpy()
        middles = (np.arange(len(of_chunks)) + 0.5) * CHUNK / HOP
        return cls(gain**2 * mels, np.interp(np.arange(len(mels)) + 0.5, middles, of_chunks))

    @property
    def power(self) -> np.ndarray:
        """Each frame's power in the band of speech."""
        return np.asarray(self.mels[:, SPEECH_BANDS].sum(1))


def mel_powers(samples: Tensor) -> np.ndarray:
    """Return [T, BANDS] for frames that are centred on each hop."""
    window = torch.hann_window(WINDOW)
    spectra = torch.stft(
        samples, WINDOW, HOP, window=window, pad_mode="constant", return_complex=True
    )
    powers = spectra.real**2 + spectra.imag**2
    return np.asarray(powers.numpy().T[: max(1, len(samples) // HOP)] @ _mel_filters())


def _gain(power: np.ndarray) -> float:
    audible = power[power > LEAST_POWER]
    return math.sqrt(LOUD_POWER / np.quantile(audible, LOUD_QUANTILE)) if len(audible) else 1.0


@cache
def _mel_filters() -> np.ndarray:
    """Return triangles [bins, BANDS] of equal area on Slaney's mel scale.

    That scale is linear up to 15 mels at 1,000 Hz, and then takes 27 mels for a factor of 6.4.
    """
    mels = np.linspace(0, 15 + 27 * math.log(SAMPLE_RATE / 2 / 1000, 6.4), BANDS + 2)
    edges = np.where(mels < 15, 1000 * mels / 15, 1000 * 6.4 ** ((mels - 15) / 27))
    bins = np.fft.rfftfreq(WINDOW, 1 / SAMPLE_RATE)
    corners = [edges[band : band + 3] for band in range(BANDS)]
    triangles = [np.interp(bins, hz, [0, 2 / (hz[2] - hz[0]), 0]) for hz in corners]
    return np.stack(triangles, 1).astype(np.float32)
