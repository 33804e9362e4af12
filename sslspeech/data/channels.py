"""Telling a recording whose channels hold different speakers from one in ordinary stereo."""

from collections.abc import Sequence

import numpy as np
import soundfile

WINDOW_SECONDS = 0.25
MOST_WINDOWS = 120
LOUD_SHARE = 0.03  # Of the power of the loudest window, for another to hold speech.
DOMINANCE = 8.0  # The ratio of powers by which a window belongs to one channel.
LEAST_SHARE = 0.08  # Of the loud windows, that each of two channels must have to itself.


def sample_windows(sound: soundfile.SoundFile) -> list[np.ndarray]:
    """Return short stretches [N, channels] from all over a recording."""
    window_samples = round(WINDOW_SECONDS * sound.samplerate)
    count = min(MOST_WINDOWS, max(1, sound.frames // window_samples))
    windows = []
    for start in np.linspace(0, max(0, sound.frames - window_samples), count, dtype=int):
        sound.seek(int(start))
        if len(samples := sound.read(window_samples, "float32", always_2d=True)):
            windows.append(samples)
    return windows


def take_turns(windows: Sequence[np.ndarray]) -> bool:
    """Return whether two channels are each, in some windows, much louder than another."""
    if len(windows) < 2:
        return False
    powers = np.stack([window.var(0) for window in windows])
    loudest = powers.max(1)
    powers = powers[loudest > LOUD_SHARE * np.quantile(loudest, 0.95)]
    is_alone = powers.max(1) > DOMINANCE * powers.min(1)
    turns = np.bincount(powers.argmax(1)[is_alone], minlength=powers.shape[1])
    return int((turns >= max(1, LEAST_SHARE * len(powers))).sum()) > 1
