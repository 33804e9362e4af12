"""Grouping a recording's cells by speaker: too many groups first, then VBx, and then merging."""

import numpy as np
import scipy

from sslspeech.segmentation.cells import Cells
from sslspeech.segmentation.speech import PHRASE_PAUSE
from sslspeech.segmentation.vbx import vbx
from sslspeech.segmentation.voices import Voices

MOST_SPEAKERS = 32  # That are found unasked.
FIRST_GROUP_SECONDS = 4.0  # The speech for each group of the first guess.
MOST_LINKED = 3000  # Cells that make the first guess. Its memory grows with their square.
WITHIN_VARIANCE = 0.3 / 256  # Of one speaker's embeddings, in each dimension.
SPEAKER_VARIANCE = 0.5  # Of the speakers' means, relative to that.
WEIGHT_PER_SECOND = 0.3  # Of the log-likelihoods, since windows and dimensions are correlated.
SPEAKER_WEIGHT = 0.5  # Of the cost of one more speaker.
SPEECH_LOOP = 0.95  # The probability of keeping the speaker from one cell to the next.
PHRASE_LOOP = 0.7  # The same across a pause within a phrase.
PAUSE_LOOP = 0.4  # The same between two phrases.
SAME_SPEAKER = 0.95  # The corrected cosine from which two groups in one recording are merged.
# From more speech VBx can pick a more unusual group, so the correction for noise grows with it.
NOISE_SECONDS = 2.2  # See `Voices.directions`. This holds for `AMPLE_SECONDS` of speech, or more.
AMPLE_SECONDS = 120.0
NOISE_EXPONENT = 0.3


def group_by_speaker(cells: Cells, count: int | None) -> np.ndarray:
    """Return each cell's speaker, numbered from 0 in the order in which they first speak.

    Args:
        count: The number of speakers. Without it, that is found.
    """
    if count == 1 or len(cells.spans) == 1:
        return np.zeros(len(cells.spans), int)
    groups = min(MOST_SPEAKERS, int(cells.seconds.sum() / FIRST_GROUP_SECONDS))
    labels = _first_guess(cells, max(groups, 2, count or 0))
    while True:
        labels = _reassigned(cells, labels, count)
        merged = _merged(cells, labels, count)
        if merged.max() == labels.max():
            return labels
        labels = merged


def _first_guess(cells: Cells, groups: int) -> np.ndarray:
    """Cluster the cells by Ward's linkage. Of a long recording, those between follow the last."""
    step = -(-len(cells.spans) // MOST_LINKED)
    tree = scipy.cluster.hierarchy.ward(cells.embeddings[::step])
    labels = scipy.cluster.hierarchy.fcluster(tree, groups, "maxclust")
    return _in_order(labels.repeat(step)[: len(cells.spans)])


def _reassigned(cells: Cells, labels: np.ndarray, count: int | None) -> np.ndarray:
    """Return the speakers that VBx finds from these, unless they are fewer than `count`."""
    embeddings = cells.embeddings.astype(np.float64)
    scaled = (embeddings - embeddings.mean(0)) / np.sqrt(WITHIN_VARIANCE)
    # The embedding of a short window tells more of its word than of its speaker.
    weights = WEIGHT_PER_SECOND * cells.seconds * cells.fullness**2
    kinds = [cells.pauses == 0, cells.pauses <= PHRASE_PAUSE]
    loops = np.select(kinds, [SPEECH_LOOP, PHRASE_LOOP], PAUSE_LOOP)
    posteriors, _ = vbx(scaled, weights, loops, labels, SPEAKER_VARIANCE, SPEAKER_WEIGHT)
    found = _in_order(posteriors.argmax(1))
    return found if found.max() + 1 >= (count or 1) else labels


def _merged(cells: Cells, labels: np.ndarray, count: int | None) -> np.ndarray:
    """Merge the likest groups, until `count` are left or no two are one speaker.

    Given enough speech, VBx divides one person by sitting, mood or distance from the microphone.
    """
    noise_seconds = NOISE_SECONDS * min(1, cells.seconds.sum() / AMPLE_SECONDS) ** NOISE_EXPONENT
    while labels.max() + 1 > (count or 1):
        directions = Voices.of(cells, labels).directions(noise_seconds)
        likeness = np.triu(directions @ directions.T, 1)
        if not count and likeness.max() < SAME_SPEAKER:
            break
        kept, gone = divmod(int(likeness.argmax()), len(likeness))
        labels = _in_order(np.where(labels == gone, kept, labels))
    return labels


def _in_order(labels: np.ndarray) -> np.ndarray:
    """Return the labels numbered from 0, by their first appearance."""
    _, firsts, groups = np.unique(labels, return_index=True, return_inverse=True)
    return np.asarray(firsts.argsort().argsort()[groups])
