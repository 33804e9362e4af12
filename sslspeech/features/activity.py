"""Telling speech from pauses by loudness alone."""

import numpy as np
import scipy

# Speech is above this share of the way from the quiet frames' level to the loud ones'.
THRESHOLD = 0.3
QUIET, LOUD = 0.05, 0.95  # Quantiles.
SHORTEST_PAUSE, SHORTEST_SPEECH = 0.15, 0.08  # Seconds.
OVERALL_SHARE = 0.1


def is_loud(loudness: np.ndarray) -> np.ndarray:
    """For each frame, whether it is above the threshold. Some always are."""
    quiet, loud = np.quantile(loudness, [QUIET, LOUD])
    return np.asarray(loudness >= quiet + THRESHOLD * (loud - quiet))


def local_speech_mean(frames: np.ndarray, column: int | None, window: int) -> np.ndarray:
    """For each frame [T, F], the mean of the loud frames in a window around it.

    Where there are few, the mean of all loud frames makes up for them.
    """
    weights = np.ones((len(frames), 1)) if column is None else is_loud(frames[:, [column]]) * 1.0
    sums, shares = (
        scipy.ndimage.uniform_filter1d(x, window, 0, mode="constant")
        for x in (weights * frames, weights)
    )
    overall = (weights * frames).sum(0) / weights.sum()
    return np.asarray((sums + OVERALL_SHARE * overall) / (shares + OVERALL_SHARE), np.float32)


def speech_spans(loudness: np.ndarray, frame_rate: float) -> list[tuple[int, int]]:
    """The first frame of each stretch of speech, and the one after its last."""
    edges = np.flatnonzero(np.diff(is_loud(loudness), prepend=False, append=False)).tolist()
    spans: list[tuple[int, int]] = []
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        if spans and start - spans[-1][1] < SHORTEST_PAUSE * frame_rate:
            start = spans.pop()[0]
        spans.append((start, end))
    return [(start, end) for start, end in spans if end - start >= SHORTEST_SPEECH * frame_rate]
