"""Fingerprints of audio, by which a model knows the speech that it was trained on.

A fingerprint is a 32-bit hash of 32 consecutive samples. The hash itself decides which places get
one, so the same samples give the same fingerprints under any name, in any lossless format, and
wherever they are cut or joined. They are kept sorted, so they tell neither a sound nor a time.
"""

from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

import numba
import numpy as np

from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpus import Utterance
from sslspeech.data.formats.archives import read_features
from sslspeech.errors import InputError
from sslspeech.runtime import cache
from sslspeech.runtime.threads import map_threads

WINDOW = 32  # Samples.
PER_SECOND = 16  # On average.
LEAST_CHANGES = 12  # Between a window's samples. Silence is alike in every recording.
BLOCK_SECONDS = 60
USUAL_FRAME_RATE = 100.0  # Of precomputed features.
MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)
TIMED = np.dtype([("time", "<f8"), ("hash", "<i4")])
NO_FINGERPRINTS = np.zeros(0, np.int32)


def fingerprints_of(utterance: Utterance) -> np.ndarray:
    """Return the fingerprints of an utterance, or none if it cannot be read."""
    try:
        if utterance.is_precomputed:
            frames = read_features(utterance, USUAL_FRAME_RATE).astype(np.float32)
            values = frames.ravel().view(np.int32).astype(np.int64)
            return _hashes(values, USUAL_FRAME_RATE * frames.shape[1])[1]
        digest = cache.file_digest(utterance.audio)
        timed = _of_recording(utterance.audio, digest, utterance.channel)
    except (InputError, OSError):  # Reading its features will say what is wrong.
        return NO_FINGERPRINTS
    first, last = np.searchsorted(timed["time"], (utterance.start, utterance.end or np.inf))
    return timed["hash"][first:last]


def pooled_fingerprints(utterances: Iterable[Utterance]) -> np.ndarray:
    """Return the sorted fingerprints of all these utterances."""
    in_order = sorted(utterances, key=lambda utterance: utterance.audio)
    return np.unique(np.concatenate([NO_FINGERPRINTS, *map_threads(fingerprints_of, in_order)]))


def count_among(utterance: Utterance, pooled: np.ndarray) -> int:
    """Return how many of an utterance's fingerprints are among the sorted ones `pooled`."""
    return int(_are_among(utterance, pooled).sum())


def share_among(utterance: Utterance, pooled: np.ndarray) -> float:
    """Return the share of an utterance's fingerprints that are among the sorted ones `pooled`."""
    found = _are_among(utterance, pooled)
    return float(found.sum() / max(1, len(found)))


def _are_among(utterance: Utterance, pooled: np.ndarray) -> np.ndarray:
    if not len(pooled):
        return np.zeros(0, bool)
    own = fingerprints_of(utterance)
    return np.equal(pooled[np.searchsorted(pooled, own).clip(max=len(pooled) - 1)], own)


@lru_cache(maxsize=16)
def _of_recording(audio: Path, digest: str, channel: int | None) -> np.ndarray:
    """Return a recording's fingerprints with their times.

    It is always read in the same blocks, since a lossy format decodes differently after a seek.
    """
    path = cache.entry_path("features", digest, ".prints", WINDOW, PER_SECOND, channel)
    if (cached := cache.read(path)) is not None:
        return np.frombuffer(cached, TIMED)
    rate, duration = audio_info(audio)
    blocks = []
    for start in range(0, max(1, int(np.ceil(duration - 0.1))), BLOCK_SECONDS):
        samples = read_audio(audio, rate, channel, start, start + BLOCK_SECONDS).numpy()
        places, hashes = _hashes(np.rint(32768 * samples).astype(np.int64), float(rate))
        blocks.append(np.rec.fromarrays([start + places / rate, hashes], dtype=TIMED))
    timed = np.concatenate(blocks)
    cache.write(path, timed.tobytes())
    return timed


@numba.njit(cache=True, nogil=True)
def _hashes(values: np.ndarray, rate: float) -> tuple[np.ndarray, np.ndarray]:
    """Return where each chosen window ends, and its hash. There are `rate` values in a second."""
    threshold = np.uint64(2.0**32 * min(1.0, PER_SECOND / rate))
    leaving_weight = np.uint64(1)
    for _ in range(WINDOW):
        leaving_weight *= MULTIPLIER
    places = np.empty(len(values), np.int64)
    hashes = np.empty(len(values), np.int32)
    rolling = np.uint64(0)
    count = 0
    for place in range(len(values)):
        rolling = rolling * MULTIPLIER + np.uint64(values[place])
        if place < WINDOW:
            continue
        rolling -= leaving_weight * np.uint64(values[place - WINDOW])
        mixed = (rolling ^ rolling >> np.uint64(32)) * MULTIPLIER
        if mixed >> np.uint64(32) < threshold:
            window = values[place - WINDOW + 1 : place + 1]
            if np.count_nonzero(window[1:] - window[:-1]) >= LEAST_CHANGES:
                places[count] = place
                hashes[count] = np.int32(mixed & np.uint64(0xFFFFFFFF))
                count += 1
    return places[:count], hashes[:count]
