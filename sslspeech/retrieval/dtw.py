"""Subsequence dynamic time warping."""

import numba
import numpy as np


def unit_rows(frames: np.ndarray) -> np.ndarray:
    """Scaled to unit length, so that their products are cosines."""
    return np.asarray(
        frames / np.linalg.norm(frames, axis=1, keepdims=True).clip(min=1e-6), np.float32
    )


@numba.njit(cache=True, nogil=True, fastmath=True)
def best_match(similarities: np.ndarray) -> tuple[float, int, int]:
    """The best mean of `similarities` [query, audio] along a path; its first and last audio frame.

    Each query frame counts once. The audio advances by one or two frames, or stands still once,
    so a match is from half to twice as long as the query. Audio too short for one scores -1.
    """
    count, frames = similarities.shape
    totals, starts = np.full((3, frames + 2), -1e9, np.float32), np.zeros((3, frames + 2), np.int32)
    totals[0, 2:], starts[0, 2:] = similarities[0], np.arange(frames)
    for i in range(1, count):
        now, before, earlier = totals[i % 3], totals[(i + 2) % 3], totals[(i + 1) % 3]
        begun, begun_before, begun_earlier = starts[i % 3], starts[(i + 2) % 3], starts[(i + 1) % 3]
        own, previous = similarities[i], similarities[i - 1]
        for j in range(frames):
            one, two, still = before[j + 1], before[j], earlier[j + 1] + previous[j]
            best, start = (one, begun_before[j + 1]) if one >= two else (two, begun_before[j])
            now[j + 2] = own[j] + max(best, still)
            begun[j + 2] = start if best >= still else begun_earlier[j + 1]
    last = int(totals[(count - 1) % 3, 2:].argmax())
    return (
        max(-1.0, totals[(count - 1) % 3, last + 2] / count),
        starts[(count - 1) % 3, last + 2],
        last,
    )


@numba.njit(cache=True, nogil=True)
def best_in_each(similarities: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """`best_match`'s score in each stretch of the audio between consecutive `offsets`."""
    scores = np.empty(len(offsets) - 1)
    for n in range(len(scores)):
        scores[n] = best_match(similarities[:, offsets[n] : offsets[n + 1]].copy())[0]
    return scores
