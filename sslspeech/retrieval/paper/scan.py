"""The baseline that needs no model and no index: warp the query against all the audio."""

from collections.abc import Iterable

import numpy as np

from sslspeech.data.corpus import Corpus
from sslspeech.features.batches import FeatureSet
from sslspeech.features.mfcc import MFCC
from sslspeech.features.projection import Projection
from sslspeech.retrieval import dtw
from sslspeech.runtime.threads import map_threads

UTTERANCES_AT_ONCE = 16


def scan_frames(corpus: Corpus) -> dict[str, np.ndarray]:
    """MFCCs, each normalized in mean and variance over its utterance, and two orders of deltas."""
    features = FeatureSet(corpus.per_utterance(), MFCC(), "mean_variance")
    deltas = Projection.deltas(features.width, 2)
    return {
        u.id: dtw.unit_rows(features.batch([u]).projected(deltas).frames[0].numpy())
        for u in features.utterances
    }


class Scan:
    """Subsequence DTW by cosine over utterances' frames."""

    def __init__(self, utterances: Iterable[tuple[str, np.ndarray]]) -> None:
        self.ids, frames = zip(*utterances, strict=True)
        groups = [
            frames[i : i + UTTERANCES_AT_ONCE] for i in range(0, len(frames), UTTERANCES_AT_ONCE)
        ]
        self._groups = [(np.concatenate(x).T.copy(), np.cumsum([0, *map(len, x)])) for x in groups]

    def __call__(self, query: np.ndarray) -> list[str]:
        """All ids, best first."""
        scores = map_threads(lambda x: dtw.best_in_each(query, *x), self._groups)
        return [self.ids[i] for i in np.argsort(-np.concatenate(scores), kind="stable")]
