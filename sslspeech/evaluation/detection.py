"""How well scores tell targets from the rest, and how good a ranked list is."""

from collections.abc import Collection, Sequence

import numpy as np


def det_curve(scores: np.ndarray, is_target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates of false alarms and of misses, from accepting nothing to accepting all."""
    order = np.argsort(-scores, kind="stable")
    lasts = np.flatnonzero(np.append(np.diff(scores[order]) != 0, True))
    hits = np.append(0, np.cumsum(is_target[order])[lasts])
    alarms = np.append(0, lasts + 1) - hits
    return alarms / alarms[-1], 1 - hits / hits[-1]


def equal_error_rate(scores: np.ndarray, is_target: np.ndarray) -> float:
    """Return the rate in percent at which misses equal false alarms, interpolating the curve."""
    alarms, misses = det_curve(scores, is_target)
    return 100 * float(np.interp(0, alarms - misses, alarms))


def average_precision(ranked: Sequence[str], relevant: Collection[str]) -> float:
    """Return the average precision in percent, by equation 5 of Zhuang and others.

    A relevant item that is not listed counts 0.
    """
    places = [place for place, item in enumerate(dict.fromkeys(ranked), 1) if item in relevant]
    return 100 * sum(hits / place for hits, place in enumerate(places, 1)) / len(relevant)


def chance_precision(items: int, relevant: int) -> float:
    """Return the expected average precision of a random order, in percent."""
    others = (relevant - 1) / max(1, items - 1)
    return 100 * sum((1 + others * (place - 1)) / place for place in range(1, items + 1)) / items
