"""Telling a recording whose channels hold different speakers from one in ordinary stereo."""

import numpy as np
import soundfile

WINDOW_SECONDS = 0.25
MOST_WINDOWS = 120
LOUD_SHARE = 0.03  # Of the power of the loudest window, for another to hold speech.
DOMINANCE = 8.0  # The ratio of powers by which a window belongs to one channel.
LEAST_SHARE = 0.08  # Of the loud windows, that each of two channels must have to itself.


def take_turns(sound: soundfile.SoundFile) -> bool:
    """Return whether two channels are each, at times, much louder than another."""
    window_samples = round(WINDOW_SECONDS * sound.samplerate)
    windows = min(MOST_WINDOWS, sound.frames // window_samples)
    if sound.channels < 2 or windows < 2:
        return False
    powers = np.zeros((windows, sound.channels))
    starts = np.linspace(0, sound.frames - window_samples, windows, dtype=int)
    for number, start in enumerate(starts):
        sound.seek(int(start))
        if len(samples := sound.read(window_samples, "float32")):
            powers[number] = samples.var(0)
    loudest = powers.max(1)
    powers = powers[loudest > LOUD_SHARE * np.quantile(loudest, 0.95)]
    is_alone = powers.max(1) > DOMINANCE * powers.min(1)
    turns = np.bincount(powers.argmax(1)[is_alone], minlength=sound.channels)
    return int((turns >= max(1, LEAST_SHARE * len(powers))).sum()) > 1
