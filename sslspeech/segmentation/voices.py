"""The voices of groups of cells, and how alike two of them are."""

from typing import NamedTuple

import numpy as np

from sslspeech.segmentation.cells import Cells

# More speech makes a voice no surer, since a person also differs from one sitting to the next.
MOST_SECONDS = 25.0
LEAST_SECONDS = 0.2


class Voices(NamedTuple):
    """Sums over groups of cells, with a row for each group.

    Attributes:
        sums: [N, D], of the embeddings, each weighted by its cell's duration.
        seconds: [N], of speech.
    """

    sums: np.ndarray
    seconds: np.ndarray

    @classmethod
    def of(cls, cells: Cells, labels: np.ndarray) -> "Voices":
        """Return the voice of the cells that have each label, from 0."""
        weights = np.eye(labels.max() + 1)[labels].T * cells.seconds
        return cls(weights @ cells.embeddings, weights.sum(1))

    def directions(self, noise_seconds: float, least_seconds: float = LEAST_SECONDS) -> np.ndarray:
        """Return [N, D], vectors whose products are the voices' cosines as if without noise.

        The mean of a little speech depends on its words, which lowers its cosine with any voice.

        Args:
            noise_seconds: With so much speech, a mean's noise is as long as its signal.
            least_seconds: Less speech is corrected no further than this much.
        """
        corrections = np.sqrt(1 + noise_seconds / self.seconds.clip(least_seconds, MOST_SECONDS))
        lengths = np.linalg.norm(self.sums, axis=1).clip(min=1e-12)
        return np.asarray(self.sums * (corrections / lengths)[:, None])
