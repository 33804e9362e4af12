"""Mixing channels so that they never cancel, as they would if one was wired the wrong way round."""

from collections.abc import Sequence

import numpy as np

OPPOSED = -0.5  # The correlation below which a channel is taken for another's negative.


def polarity(stretches: Sequence[np.ndarray]) -> np.ndarray:
    """Return the sign [C] that puts each channel of these stretches [N, C] in phase with the rest.

    The first channel's sign is always 1.
    """
    centered = [stretch - stretch.mean(0, dtype=np.float64) for stretch in stretches]
    products = np.sum([stretch.T @ stretch for stretch in centered], 0)
    levels = np.sqrt(products.diagonal())
    loudest = levels.argmax()
    signs = np.where(products[loudest] < OPPOSED * levels[loudest] * levels, -1, 1)
    return (signs * signs[0]).astype(np.float32)


def mixed(samples: np.ndarray, usual_signs: np.ndarray, step: int) -> np.ndarray:
    """Return the mean [N] of the channels of `samples` [N, C], with each one in phase.

    Args:
        usual_signs: [C], the polarity of the whole recording. It decides where there is too little
            sound to tell.
        step: The polarity may change after each stretch of this many samples.
    """
    stretches = np.split(samples * usual_signs, range(step, len(samples), step))
    return np.concatenate([(stretch * polarity([stretch])).mean(1) for stretch in stretches])
