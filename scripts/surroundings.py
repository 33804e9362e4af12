"""Putting clean speech into noise and into a room, for the scripts that measure `segment`."""

from pathlib import Path

import numpy as np
from scipy.signal import fftconvolve

from sslspeech.data.audio import read_audio
from sslspeech.data.readers import read_speech

RATE = 16000
NOISE_DB = 10.0  # Under the speech.
RINGING = 0.7  # Seconds in which the room's echoes fall by 60 dB.
FIRST_ECHO = 80  # Samples after the direct sound.


def sounds_in(folder: Path) -> dict[str, np.ndarray]:
    """Return the samples of each recording in a folder, by its name."""
    return {u.id: read_audio(u.audio, RATE).numpy() for u in read_speech(folder).utterances}


def with_noise(signal: np.ndarray, noise: np.ndarray, loudness: float) -> np.ndarray:
    """Add a noise, repeated as needed, `NOISE_DB` under speech that has this deviation."""
    return signal + np.resize(noise, len(signal)) * loudness / noise.std() / 10 ** (NOISE_DB / 20)


def in_room(signal: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Return the signal in a synthetic room, which has as much echo as direct sound."""
    response = random.normal(size=RATE) * 10 ** (-3 * np.arange(RATE) / RATE / RINGING)
    response[:FIRST_ECHO] = 0
    response /= np.linalg.norm(response)
    response[0] = 1
    return np.asarray(fftconvolve(signal, response / np.sqrt(2))[: len(signal)])
