"""The baselines that need no model and no index: match the query by DTW against all the audio."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from sslspeech.data.corpus import Corpus
from sslspeech.features.batches import FeatureSet
from sslspeech.features.encoders.components import StateMoments, normalized
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.mfcc import MFCC
from sslspeech.features.projection import Projection, apply_affine
from sslspeech.retrieval import dtw
from sslspeech.runtime.threads import map_threads

UTTERANCES_AT_ONCE = 16
DEREVERB = 0.6
COMPONENTS = 96

Frames = dict[str, np.ndarray]


def cepstral_frames(searched: Corpus, queries: Corpus) -> tuple[Frames, Frames]:
    """Return the MFCCs and deltas of the searched audio and of the queries, as unit rows.

    They are normalized as in the multilingual model, and scaled to unit variance overall.
    """

    def with_deltas(corpus: Corpus) -> Frames:
        features = FeatureSet(corpus.per_utterance(), MFCC(dereverb=DEREVERB), "sliding")
        deltas = Projection.deltas(features.width, 2)
        return {
            u.id: features.batch([u]).projected(deltas).frames[0].numpy()
            for u in features.utterances
        }

    archive, asked = with_deltas(searched), with_deltas(queries)
    scale = np.concatenate(list(archive.values())).std(0)
    return _scaled(archive, scale), _scaled(asked, scale)


def encoder_frames(
    front_end: EncoderFrontEnd, searched: Corpus, queries: Corpus
) -> Iterator[tuple[str, Frames, Frames]]:
    """Yield a name, the searched frames and the queries' for each choice of layers and of mean.

    The frames are the whitened principal components of one layer, or of all side by side.
    """
    layers = front_end.encoder.layers
    choices = {f"layer {layer}": slice(at, at + 1) for at, layer in enumerate(layers)}
    if len(layers) > 1:
        choices[f"layers {' and '.join(map(str, layers))}"] = slice(None)

    def of_each_choice(states: Tensor) -> list[Tensor]:
        by_layer = normalized(states, len(layers)).chunk(len(layers), 1)
        return [torch.cat(by_layer[chosen], 1) for chosen in choices.values()]

    moments = [StateMoments() for _ in choices]
    for _, encoded in front_end.sample(searched):
        parts = of_each_choice(torch.from_numpy(encoded["states"]))
        for own_moments, part in zip(moments, parts, strict=True):
            own_moments.add(part)
    maps = [own_moments.components(COMPONENTS) for own_moments in moments]

    def projected(corpus: Corpus) -> list[Frames]:
        by_choice: list[Frames] = [{} for _ in choices]
        for utterance, frames in zip(corpus.utterances, front_end(corpus.utterances), strict=True):
            parts = of_each_choice(torch.as_tensor(frames)[::2, 1:])
            for own_frames, affine, part in zip(by_choice, maps, parts, strict=True):
                own_frames[utterance.id] = apply_affine(affine, part).numpy()
        return by_choice

    for name, archive, asked in zip(choices, projected(searched), projected(queries), strict=True):
        scale = np.concatenate(list(archive.values())).std(0)
        yield name, _scaled(archive, scale), _scaled(asked, scale)
        centered_archive = _scaled(_centered(archive), scale)
        centered_asked = _scaled(_centered(asked), scale)
        yield f"{name}, without each utterance's mean", centered_archive, centered_asked


def _centered(frames: Frames) -> Frames:
    return {name: rows - rows.mean(0) for name, rows in frames.items()}


def _scaled(frames: Frames, scale: np.ndarray) -> Frames:
    return {name: dtw.unit_rows(rows / scale) for name, rows in frames.items()}


class Scan:
    """Subsequence DTW by cosine over utterances' frames."""

    def __init__(self, utterances: Iterable[tuple[str, np.ndarray]]) -> None:
        self.ids, frames = zip(*utterances, strict=True)
        groups = [
            frames[i : i + UTTERANCES_AT_ONCE] for i in range(0, len(frames), UTTERANCES_AT_ONCE)
        ]
        self._groups = [(np.concatenate(x).T.copy(), np.cumsum([0, *map(len, x)])) for x in groups]

    def __call__(self, query: np.ndarray) -> Sequence[tuple[str, float]]:
        """Return all ids, best first, with their scores standardized over the utterances."""
        scores = np.concatenate(map_threads(lambda x: dtw.best_in_each(query, *x), self._groups))
        matched = scores[scores > -1] if (scores > -1).any() else scores
        scores = (scores - matched.mean()) / max(matched.std(), 1e-6)
        return [(self.ids[i], scores[i]) for i in np.argsort(-scores, kind="stable")]
