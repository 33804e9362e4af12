"""How well scores tell targets from the rest."""

import numpy as np


def det_curve(scores: np.ndarray, is_target: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rates of false alarms and of misses, from accepting nothing to accepting everything."""
    order = np.argsort(-scores, kind="stable")
    lasts = np.flatnonzero(np.append(np.diff(scores[order]) != 0, True))
    hits = np.append(0, np.cumsum(is_target[order])[lasts])
    alarms = np.append(0, lasts + 1) - hits
    return alarms / alarms[-1], 1 - hits / hits[-1]


def equal_error_rate(scores: np.ndarray, is_target: np.ndarray) -> float:
    """In percent: where the line through the curve's points has as many misses as false alarms."""
    alarms, misses = det_curve(scores, is_target)
    return 100 * float(np.interp(0, alarms - misses, alarms))
