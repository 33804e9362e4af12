"""Telling speech from silence, noise and music.

Speech rises and falls with its syllables, changes its envelope, and glides in pitch, while the
harmonics of a note persist. The weights of those four cues come from a logistic regression on
English, Mboshi and Kichwa against game music, synthetic tunes and noise.
"""

import numpy as np
import scipy

from sslspeech.segmentation.cues import FRAME_RATE, Cues

Span = tuple[int, int]  # The first frame, and the one after the last.

SILENT_LEVEL = -62.0  # dB. The noise of 16-bit samples is near this.
ABOVE_FLOOR = 7.0  # dB over the quietest moment nearby, for a frame to be a sound.
BELOW_PEAK = 30.0  # dB under the loudest moment nearby, from which it is only an echo.
BELOW_USUAL = 30.0  # dB under the recording's loud frames, from which a sound is too faint.
NEARBY = 3 * FRAME_RATE
SHORTEST_PAUSE = 20  # Frames.
SHORTEST_SPEECH = 12
CUE_WINDOW = FRAME_RATE + 1
CUE_RANGE = 20.0  # dB under the peak, within which frames give cues.
CHANGE_FRAMES = 4  # On either side, over which change is measured.
LEAST_VOICING = 0.3
GLIDE = (0.004, 0.06)  # The change of log pitch from one frame to the next.
# Of persistence, the log of the envelope's change, the level's change, and the share that glides.
WEIGHTS = np.array([-12.0, 6.0, 0.6, 21.0])
BIAS = -16.0


def speech_spans(cues: Cues) -> list[Span]:
    """Return the stretches of speech, each without a pause in it."""
    level = scipy.ndimage.uniform_filter1d(cues.level, 3)
    floor = scipy.ndimage.minimum_filter1d(scipy.ndimage.uniform_filter1d(level, 9), NEARBY)
    threshold = np.maximum(
        floor + ABOVE_FLOOR, scipy.ndimage.maximum_filter1d(level, NEARBY // 2) - BELOW_PEAK
    )
    is_sound = level > np.maximum(threshold, SILENT_LEVEL)
    frame_cues = _frame_cues(cues, level)
    spans = []
    for first, last in runs(is_sound, SHORTEST_PAUSE):
        is_speech = _speech_scores(frame_cues[first:last], level[first:last]) > 0
        spans += [(first + a, first + b) for a, b in runs(is_speech, SHORTEST_PAUSE)]
    spans = [(first, last) for first, last in spans if last - first >= SHORTEST_SPEECH]
    if not spans:
        return []
    usual = np.quantile(np.concatenate([level[first:last] for first, last in spans]), 0.9)
    return [(first, last) for first, last in spans if level[first:last].max() > usual - BELOW_USUAL]


def runs(flags: np.ndarray, shortest_gap: int) -> list[Span]:
    """Return the runs of true flags. Those with a shorter gap between them are one."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    spans: list[Span] = []
    for first, last in zip(edges[::2], edges[1::2], strict=True):
        if spans and first - spans[-1][1] < shortest_gap:
            first = spans.pop()[0]
        spans.append((first, last))
    return spans


def _frame_cues(cues: Cues, level: np.ndarray) -> np.ndarray:
    """Return each frame's four cues of speech, [T, 4], in the order of `WEIGHTS`."""

    def change(values: np.ndarray) -> np.ndarray:
        return np.asarray(np.roll(values, CHANGE_FRAMES, 0) - np.roll(values, -CHANGE_FRAMES, 0))

    envelope = scipy.ndimage.uniform_filter1d(cues.cepstra[:, :8], 5, axis=0)
    steps = np.abs(np.diff(cues.pitch, prepend=0))
    glides = (cues.voicing > LEAST_VOICING) & (steps > GLIDE[0]) & (steps < GLIDE[1])
    envelope_change = np.linalg.norm(change(envelope), axis=1)
    level_change = np.abs(change(level)).clip(max=15)
    return np.stack([cues.persistence, envelope_change, level_change, glides], 1)


def _speech_scores(frame_cues: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Return the log odds of speech for each frame of one sound."""
    is_loud = level > scipy.ndimage.maximum_filter1d(level, CUE_WINDOW) - CUE_RANGE
    weights = is_loud[:, None].astype(np.float64) + 1e-6
    sums = scipy.ndimage.uniform_filter1d(weights * frame_cues, CUE_WINDOW, 0)
    counts = scipy.ndimage.uniform_filter1d(weights, CUE_WINDOW, 0)
    means = sums / counts
    means[:, 1] = np.log(means[:, 1].clip(min=1e-3))
    return np.asarray(scipy.ndimage.uniform_filter1d(means @ WEIGHTS + BIAS, CUE_WINDOW))
