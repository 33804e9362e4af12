"""What is measured of each frame of a recording, to find its speech and its speakers."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

SAMPLE_RATE = 16000
FRAME_RATE = 100
HOP = SAMPLE_RATE // FRAME_RATE
SHORT_WINDOW = 400  # Samples, for the envelope.
LONG_WINDOW = 800  # For the harmonics.
LONG_FFT = 1024
BANDS = 48
CEPSTRA = 30
SPEECH_BAND = slice(5, 129)  # Bins of the short window: 150 to 4,000 Hz.
HARMONIC_BAND = slice(5, 193)  # Bins of the long one: 80 to 3,000 Hz.
PERIODS = slice(SAMPLE_RATE // 450, SAMPLE_RATE // 65)  # Of a voice, in samples.
NOTE_FRAMES = 14  # A note outlasts so many, and a speech sound seldom does.
BLOCK_SECONDS = 30
FLOOR = 1e-9


class Cues(NamedTuple):
    """The measurements of a recording, as arrays with a row for each frame.

    Attributes:
        level: In dB, in the band of speech.
        cepstra: [T, CEPSTRA], without the level.
        voicing: How periodic the frame is, from 0 to 1.
        pitch: The log of its frequency, which means something only where it is periodic.
        persistence: The cosine between its harmonics and those of `NOTE_FRAMES` later.
    """

    level: np.ndarray
    cepstra: np.ndarray
    voicing: np.ndarray
    pitch: np.ndarray
    persistence: np.ndarray

    @classmethod
    def of(cls, read: Callable[[float, float], np.ndarray], seconds: float) -> "Cues":
        """Measure a recording, a block at a time. `read` returns the samples between two times."""
        blocks = []
        for start in range(0, max(1, int(seconds - 0.01) + 1), BLOCK_SECONDS):
            lead = min(start, 1)
            samples = read(start - lead, min(seconds, start + BLOCK_SECONDS + 1))
            kept = slice(lead * FRAME_RATE, (lead + BLOCK_SECONDS) * FRAME_RATE)
            blocks.append([cue[kept] for cue in _measure(samples)])
        return cls(*(np.concatenate(parts) for parts in zip(*blocks, strict=True)))


def _measure(samples: np.ndarray) -> Cues:
    envelope = _power(samples, SHORT_WINDOW, 512)
    level = 10 * np.log10(envelope[:, SPEECH_BAND].sum(1) + FLOOR)
    cepstra = scipy.fft.dct(np.log(envelope @ _bands() + FLOOR), norm="ortho")[:, 1 : CEPSTRA + 1]

    harmonics = _power(samples, LONG_WINDOW, LONG_FFT)
    # The root keeps one strong harmonic from deciding the period.
    flattened = np.zeros_like(harmonics)
    flattened[:, HARMONIC_BAND] = np.sqrt(harmonics[:, HARMONIC_BAND])
    correlations = scipy.fft.irfft(flattened)
    periodicity = correlations[:, PERIODS] / (correlations[:, :1] + FLOOR)
    pitch = np.log(SAMPLE_RATE / (PERIODS.start + periodicity.argmax(1)), dtype=np.float32)

    peaks = np.sqrt(flattened[:, HARMONIC_BAND])
    peaks -= scipy.ndimage.uniform_filter1d(peaks, 9, axis=1)
    peaks /= np.linalg.norm(peaks, axis=1, keepdims=True) + FLOOR
    later = (np.arange(len(peaks)) + NOTE_FRAMES // 2).clip(max=len(peaks) - 1)
    earlier = (np.arange(len(peaks)) - NOTE_FRAMES // 2).clip(min=0)
    return Cues(level, cepstra, periodicity.max(1), pitch, (peaks[earlier] * peaks[later]).sum(1))


def _power(samples: np.ndarray, window: int, size: int) -> np.ndarray:
    """Return the power spectra [T, size / 2 + 1] of frames that are centred on each hop."""
    padded = np.pad(samples.astype(np.float32), ((window - HOP) // 2, window))
    frames = sliding_window_view(padded, window)[::HOP][: max(1, len(samples) // HOP)]
    frames = (frames - frames.mean(1, keepdims=True)) * np.hanning(window).astype(np.float32)
    spectra = scipy.fft.rfft(frames, size)
    return np.asarray(spectra.real**2 + spectra.imag**2)


@cache
def _bands() -> np.ndarray:
    """Return triangular filters [257, BANDS], on a scale between linear and mel.

    Voices differ in the higher formants too, which the mel scale would blur.
    """
    scale = np.log1p(np.linspace(0, SAMPLE_RATE / 2, 257) / 2000)
    edges = np.linspace(scale[2], scale[-12], BANDS + 2)
    distances = np.abs(scale[:, None] - edges[1:-1]) / (edges[1] - edges[0])
    return np.asarray((1 - distances).clip(min=0), np.float32)
