"""Making synthetic speech vary as recorded speech does, in its log band powers.

Levels are natural logarithms of power, so 1 is 4.3 dB. Times are in frames.
"""

import numpy as np
import scipy
import torch

from sslspeech.alignment.auto.synthesis import FILTERBANK
from sslspeech.features.front_end import Reverberation

BANDS = FILTERBANK.bands
TILT = np.linspace(-1, 1, BANDS)
NOISE_SECONDS = 60
ROOM_SHARE = 0.6  # Of the examples, which get reverberation.
BLURRED_SHARE = 0.5  # Of the examples, whose transitions are made more gradual.
NARROW_SHARE = 0.25  # Of the examples, which lose their highest bands.


class Distorter:
    """A source of random speakers, rooms, noises and microphones."""

    def __init__(self, random: np.random.Generator) -> None:
        self.random = random
        white = random.normal(0, 0.1, NOISE_SECONDS * FILTERBANK.sample_rate).astype(np.float32)
        powers = FILTERBANK(torch.from_numpy(white)).exp().numpy()
        self._noise = powers / powers.mean(0)

    def __call__(self, levels: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a variant of levels [T, bands], and of its phones' starts and ends [N, 2]."""
        levels, spans = self._retimed(levels, spans)
        levels = self._in_another_voice(levels, spans)
        powers = self._in_a_room(np.exp(levels - levels.max()))
        return self._recorded(powers), spans

    def _retimed(self, levels: np.ndarray, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Stretch each phone by its own factor, and leave pauses of any length at the ends."""
        random = self.random
        knots = np.unique([0, *spans.ravel(), len(levels)])
        tempo = random.uniform(-0.4, 0.1)
        lengths = np.diff(knots) * np.exp(random.normal(tempo, 0.35, len(knots) - 1))
        lengths[-2] *= random.uniform(1, 2)  # People lengthen the last phone.
        moved = np.append(0, lengths.cumsum())
        moved += random.uniform(5, 40) - moved[1]
        spans = np.interp(spans, knots, moved)
        middles = np.arange(int(spans[-1, 1] + random.uniform(10, 50))) + 0.5
        return _rows_at(levels, np.interp(middles, moved, knots) - 0.5), spans

    def _in_another_voice(self, levels: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """Change the vocal tract's length and each phone's spectrum, and soften the edges."""
        random = self.random
        middles = np.arange(len(levels)) + 0.5
        bands = np.arange(BANDS) * random.uniform(0.92, 1.08) + random.normal(0, 0.5)
        levels = _rows_at(levels.T, bands).T
        gains = random.normal(0, 0.7, (len(spans), 1)) + self._curves(len(spans), 4, 0.7)
        phones = np.searchsorted(spans[1:, 0], middles, "right")
        levels = levels + scipy.ndimage.uniform_filter1d(gains[phones], 3, 0)
        if random.random() < BLURRED_SHARE:
            floored = np.logaddexp(levels, levels.max() - 14)
            levels = scipy.ndimage.gaussian_filter1d(floored, random.uniform(0.3, 1.3), 0)
        rising = (1 - (middles - spans[0, 0]) / random.uniform(2, 8)).clip(0, 1)
        fading = (1 + (middles - spans[-1, 1]) / random.uniform(5, 25)).clip(0, 1) ** 2
        levels -= random.uniform(0, 2) * rising[:, None]
        levels -= random.uniform(0, 5) * fading[:, None] * (1 + 0.3 * TILT)
        roughness = random.uniform(0, 0.6) * np.log(self._white(len(levels)))
        return np.asarray(levels + roughness)

    def _in_a_room(self, powers: np.ndarray) -> np.ndarray:
        """Add reverberation, a few faint clicks or breaths, and a steady noise."""
        random = self.random
        frames = len(powers)
        if random.random() < ROOM_SHARE:
            room = Reverberation(random.uniform(0.1, 0.7), 10 ** random.uniform(-2.3, -0.5))
            tail = room(torch.from_numpy(powers), FILTERBANK.frame_rate).numpy() - powers
            powers = powers + tail * self._white(frames)
        peak = powers.mean(1).max()
        slope = random.uniform(-1.5, 1.5) * TILT
        noise = 10 ** random.uniform(-5.5, -2) * np.exp(self._curves(1, 6, 1.0) + slope)
        for _ in range(random.poisson(0.7)):
            offsets = (np.arange(frames) - random.uniform(0, frames)) / random.choice([0.7, 2, 8])
            spectrum = 10 ** random.uniform(-4.5, -2) * np.exp(self._curves(1, 5, 1.0))
            noise = noise + np.exp(-(offsets[:, None] ** 2)) * spectrum
        return np.asarray(powers + peak * noise * self._white(frames))

    def _recorded(self, powers: np.ndarray) -> np.ndarray:
        """Return the levels after a microphone's response, and maybe a low sample rate."""
        random = self.random
        levels = np.log(powers) + self._curves(1, 7, 0.8) + random.normal(-0.5, 1.2) * TILT
        if random.random() < NARROW_SHARE:
            above_cutoff = (np.arange(BANDS) - random.uniform(26, 38)).clip(min=0)
            floor = np.log(powers.mean(1).max() * self._white(len(powers))) - random.uniform(11, 16)
            levels = np.logaddexp(levels - random.uniform(1, 4) * above_cutoff, floor)
        return np.asarray(levels)

    def _curves(self, count: int, knots: int, deviation: float) -> np.ndarray:
        """Return random gains [count, bands] that are linear between so many knots."""
        values = self.random.normal(0, deviation, (knots, count))
        return _rows_at(values, np.linspace(0, knots - 1, BANDS)).T

    def _white(self, frames: int) -> np.ndarray:
        """Return the band powers [frames, bands] of a white noise, with a mean of 1."""
        first = self.random.integers(len(self._noise) - frames)
        return np.asarray(self._noise[first : first + frames])


def _rows_at(table: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Return a table's rows at fractional positions. The end rows stand in beyond its ends."""
    positions = positions.clip(0, len(table) - 1)
    before = positions.astype(int).clip(max=len(table) - 2)
    shares = (positions - before)[:, None]
    return np.asarray((1 - shares) * table[before] + shares * table[before + 1])
