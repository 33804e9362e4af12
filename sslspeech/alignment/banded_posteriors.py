"""Forward-backward along a long text that the speech follows only roughly.

A path may end anywhere in the text, pass over sentences, and wait between words through speech that
the text lacks. Minutes of frames against thousands of states are too many for `fsa/trellis`, so
this keeps only a band of states that moves with the forward probabilities.
"""

from typing import NamedTuple

import numba
import numpy as np

from sslspeech.alignment.chain import Chain

BAND = 600  # States.
PAUSING = (0.1, 0.8)  # The probability of a pause within a sentence, and after one.
STRAYING = (1e-6, 0.03)  # The same for speech that the text lacks.
STAYING = 0.97  # In a pause, for another frame.
STAYING_ASTRAY = 0.99  # In speech that the text lacks.
SKIPPING = 0.03  # The probability that a sentence is not spoken.
STEPS = np.array([0, 1, 2, 3, -1])  # How far each of a state's arcs leads.


class TextGraph(NamedTuple):
    """A text's states, each with its column of the likelihoods [states] and arcs [states, 5]."""

    columns: np.ndarray
    targets: np.ndarray
    probabilities: np.ndarray


def text_graph(chain: Chain, breaks: np.ndarray, leaving: float) -> TextGraph:
    """Return the chain's graph, with a state after each pause for speech that the text lacks.

    Args:
        breaks: [words + 1], whether a sentence starts at each word.
        leaving: The probability of leaving a phone's state at each frame.
    """
    pauses = chain.pauses + np.arange(len(breaks))
    columns = np.insert(chain.columns, chain.pauses + 1, chain.columns[0] - 1)
    targets = np.arange(len(columns))[:, None] + STEPS
    probabilities = np.zeros(targets.shape)
    probabilities[:, :2] = 1 - leaving, leaving

    word_ends = pauses[1:] - 1
    pausing = np.take(PAUSING, breaks[1:].astype(int))
    probabilities[word_ends, 1] = leaving * pausing
    probabilities[word_ends, 3] = leaving * (1 - pausing)
    probabilities[pauses, 0] = STAYING
    probabilities[pauses, 1] = (1 - STAYING) * np.take(STRAYING, breaks.astype(int))
    probabilities[pauses, 2] = 1 - STAYING
    probabilities[pauses + 1] = STAYING_ASTRAY, 0, 0, 0, 1 - STAYING_ASTRAY

    sentence_starts = pauses[breaks]
    targets[sentence_starts[:-1], 3] = sentence_starts[1:]
    probabilities[sentence_starts[:-1], 3] = (1 - STAYING) * SKIPPING
    probabilities[targets >= len(columns)] = 0
    return TextGraph(columns.astype(np.int64), targets.clip(0, len(columns) - 1), probabilities)


@numba.njit(cache=True, nogil=True, fastmath=True)
def banded_posteriors(
    likelihoods: np.ndarray, columns: np.ndarray, targets: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """Return the posteriors [T, columns] of the likelihoods' columns, under a `TextGraph`."""
    frames, band = len(likelihoods), min(BAND, len(columns))
    alphas, lows = np.zeros((frames, band), np.float32), np.zeros(frames + 1, np.int64)
    arriving = np.zeros(band)
    arriving[0] = 1.0
    for t in range(frames):
        low = lows[t]
        arriving *= likelihoods[t][columns[low : low + band]]
        arriving /= arriving.sum()
        alphas[t] = arriving * (arriving > 1e-30)
        middle = low + int((arriving * np.arange(band)).sum())
        lows[t + 1] = min(max(low, middle - band // 2), len(columns) - band)
        arriving[:] = 0.0
        for i in np.flatnonzero(alphas[t]):
            for arc in range(targets.shape[1]):
                j = targets[low + i, arc] - lows[t + 1]
                if 0 <= j < band:
                    arriving[j] += alphas[t, i] * probabilities[low + i, arc]

    posteriors, following = np.zeros(likelihoods.shape, np.float32), np.ones(band)
    for t in range(frames - 1, -1, -1):
        low, betas = lows[t], np.zeros(band)
        for i in np.flatnonzero(alphas[t]):
            for arc in range(targets.shape[1]):
                j = targets[low + i, arc] - lows[t + 1]
                if 0 <= j < band:
                    betas[i] += probabilities[low + i, arc] * following[j]
        betas /= max((betas * alphas[t]).sum(), 1e-200)
        for k in range(band):
            posteriors[t, columns[low + k]] += alphas[t, k] * betas[k]
            following[k] = betas[k] * likelihoods[t, columns[low + k]]
    return posteriors
