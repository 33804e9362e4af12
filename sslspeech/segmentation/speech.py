"""Deciding where the speech is, from the detector's probabilities."""

import numpy as np
import scipy

from sslspeech.segmentation.frames import FRAME_RATE, Frames

Span = tuple[int, int]  # The first frame, and the one after the last.

SENSITIVITY = 0.5  # The default, on a scale from 0 to 1.
ONSET_LOG_ODDS = -0.4  # That a stretch of speech must pass, at that sensitivity.
LOG_ODDS_RANGE = 5.0  # By which that threshold falls from the lowest sensitivity to the highest.
ONSET_FRAMES = 5  # For which it must be passed.
HYSTERESIS = 1.0  # The stretch lasts while its log odds are within so much of the threshold.
SHORTEST_SPEECH = 15  # Frames.

SURE_PROBABILITY = 0.9
NEARBY = 30 * FRAME_RATE
FAINT_DB = 18.0  # Under the loudest sure speech nearby. From there on, the log odds are lowered.
DOUBT_PER_DB = 0.4
MOST_DOUBT = 3.0  # So clear speech passes however faint it is.

CORE_PROBABILITY = 0.5
LINGERING = 8  # Frames for which the probability stays over that after the speech has ended.


def speech_spans(frames: Frames, sensitivity: float = SENSITIVITY) -> list[Span]:
    """Return the stretches of speech. A higher sensitivity keeps all that a lower one finds."""
    onset = ONSET_LOG_ODDS - LOG_ODDS_RANGE * (sensitivity - SENSITIVITY)
    excess = scipy.special.logit(frames.speech) - _doubt(frames) - onset
    edges = np.flatnonzero(np.diff(excess > -HYSTERESIS, prepend=False, append=False)).tolist()
    return [
        (first, last)
        for first, last in zip(edges[::2], edges[1::2], strict=True)
        if last - first >= SHORTEST_SPEECH and (excess[first:last] > 0).sum() >= ONSET_FRAMES
    ]


def speech_cores(frames: Frames) -> np.ndarray:
    """Return whether each frame is speech itself, and not the detector's lingering after it."""
    is_likely = np.pad(frames.speech > CORE_PROBABILITY, (0, LINGERING), "edge")
    return np.asarray(is_likely[:-LINGERING] & is_likely[LINGERING:])


def _doubt(frames: Frames) -> np.ndarray:
    """Return what each frame's log odds lose for being faint, as a murmur next door is."""
    of_syllables = scipy.ndimage.uniform_filter1d(frames.power, FRAME_RATE // 5)
    level = 10 * np.log10(scipy.ndimage.maximum_filter1d(of_syllables, FRAME_RATE).clip(min=1e-9))
    of_speech = np.where(frames.speech > SURE_PROBABILITY, level, level.min())
    faintness = scipy.ndimage.maximum_filter1d(of_speech, NEARBY) - level - FAINT_DB
    return np.asarray((DOUBT_PER_DB * faintness).clip(0, MOST_DOUBT))
