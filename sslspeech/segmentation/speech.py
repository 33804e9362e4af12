"""Deciding where the speech is, from the detector's probabilities."""

from collections.abc import Sequence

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
PHRASE_PAUSE = 30  # Frames. A longer pause ends a phrase.

SURE_PROBABILITY = 0.9
NEARBY = 30 * FRAME_RATE
FAINT_DB = 18.0  # Under the speech nearby. A fainter sound may be a murmur next door.
DOUBT_PER_DB = 0.4  # That its log odds lose.
MOST_DOUBT = 3.0  # So clear speech passes however faint it is.
# After speech the detector gives the next loud sound a chance, be it music. So a phrase as loud as
# the speech nearby must come within so much of that speech's log odds.
SHORTFALL = 3.0
SHORTFALL_PER_DB = 0.3  # What a fainter sound may fall short besides.
MOST_DEMAND = 3.5  # By which that may raise the threshold.

CORE_PROBABILITY = 0.5
LINGERING = 8  # Frames for which the probability stays over that after the speech has ended.


def speech_spans(frames: Frames, sensitivity: float = SENSITIVITY) -> list[Span]:
    """Return the stretches of speech. A higher sensitivity keeps all that a lower one finds."""
    onset = ONSET_LOG_ODDS - LOG_ODDS_RANGE * (sensitivity - SENSITIVITY)
    log_odds = scipy.special.logit(frames.speech.clip(1e-9, 1 - 1e-9))
    faintness = _faintness(frames)
    doubt = (DOUBT_PER_DB * (faintness - FAINT_DB)).clip(0, MOST_DOUBT)
    excess = log_odds - doubt - onset
    is_clear = excess > _demand(log_odds, faintness)
    edges = np.flatnonzero(np.diff(excess > -HYSTERESIS, prepend=False, append=False)).tolist()
    candidates = [
        (first, last)
        for first, last in zip(edges[::2], edges[1::2], strict=True)
        if last - first >= SHORTEST_SPEECH and (excess[first:last] > 0).sum() >= ONSET_FRAMES
    ]
    return [
        span
        for phrase in phrases(candidates)
        if is_clear[phrase[0][0] : phrase[-1][1]].sum() >= ONSET_FRAMES
        for span in phrase
    ]


def phrases(spans: Sequence[Span]) -> list[list[Span]]:
    """Group the stretches of speech that no long pause divides."""
    groups: list[list[Span]] = []
    for span in spans:
        if not groups or span[0] - groups[-1][-1][1] > PHRASE_PAUSE:
            groups.append([])
        groups[-1].append(span)
    return groups


def speech_cores(frames: Frames) -> np.ndarray:
    """Return whether each frame is speech itself, and not the detector's lingering after it."""
    is_likely = np.pad(frames.speech > CORE_PROBABILITY, (0, LINGERING), "edge")
    return np.asarray(is_likely[:-LINGERING] & is_likely[LINGERING:])


def _faintness(frames: Frames) -> np.ndarray:
    """Return by how many dB each frame's sound lies under the loudest sure speech nearby."""
    of_syllables = scipy.ndimage.uniform_filter1d(frames.power, FRAME_RATE // 5)
    level = 10 * np.log10(scipy.ndimage.maximum_filter1d(of_syllables, FRAME_RATE).clip(min=1e-9))
    of_speech = np.where(frames.speech > SURE_PROBABILITY, level, level.min())
    return np.asarray(scipy.ndimage.maximum_filter1d(of_speech, NEARBY) - level).clip(min=0)


def _demand(log_odds: np.ndarray, faintness: np.ndarray) -> np.ndarray:
    """Return by how much each frame's threshold is raised, because speech nearby is clear."""
    of_words = scipy.ndimage.uniform_filter1d(log_odds, FRAME_RATE // 2)
    clearest = scipy.ndimage.maximum_filter1d(of_words, NEARBY)
    return np.asarray(clearest - SHORTFALL - SHORTFALL_PER_DB * faintness).clip(0, MOST_DEMAND)
