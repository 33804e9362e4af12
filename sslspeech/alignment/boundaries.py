"""Placing the boundaries of aligned phones more exactly than the best path does.

With the phones held fixed, all ways to time them are summed. The model's scores count for little,
and a boundary is drawn to where the spectrum changes. Each goes to the median of its posterior.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numba
import numpy as np
import scipy
import torch
from torch import Tensor

from sslspeech.data.corpus import Utterance
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet
from sslspeech.features.extraction import (
    AnyFrontEnd,
    Precomputed,
    rebuild_front_end,
    store_front_end,
    warped_features,
)
from sslspeech.features.mfcc import Filterbank
from sslspeech.fsa.graphs.context import windows_of
from sslspeech.models.acoustic import AcousticModel
from sslspeech.models.hmm_scorer import HmmScorer

ACOUSTIC_SCALE = 0.1  # Per 10 ms.
WINDOW = 0.015  # Seconds in the spectrum's window.
COMPARED = 0.03  # Seconds of the spectrum that are compared on either side of a boundary.
REACH = 0.25  # Seconds that a boundary may move.


@dataclass(frozen=True)
class BoundaryModel:
    """The model and settings that refine the times of a recognizer's aligned phones.

    Attributes:
        acoustic: A model without speaker adaptation. None stands for the recognizer's own.
        front_end: The front end of `acoustic`, if it is not the recognizer's.
        change_weight: How strongly a change in the spectrum draws a boundary.
    """

    acoustic: AcousticModel | None = None
    front_end: AnyFrontEnd | None = None
    change_weight: float = 4.0

    def stored(self) -> tuple[dict[str, Any], dict[str, Tensor]]:
        """Return this model as JSON values and tensors."""
        acoustic, tensors = self.acoustic.stored() if self.acoustic else (None, {})
        settings = {
            "acoustic": acoustic,
            "front_end": self.front_end and store_front_end(self.front_end)[0],
            "change_weight": self.change_weight,
        }
        return settings, tensors

    @classmethod
    def from_stored(
        cls, settings: Mapping[str, Any], tensors: Mapping[str, Tensor]
    ) -> "BoundaryModel":
        """Rebuild a boundary model from what `stored` returned."""
        acoustic, front_end = settings["acoustic"], settings["front_end"]
        return cls(
            acoustic and AcousticModel.from_stored(acoustic, tensors),
            front_end and rebuild_front_end(front_end, {}, {}),
            settings["change_weight"],
        )

    def refine(
        self, speech: TranscribedSpeech, own: AcousticModel, transforms: Tensor | None
    ) -> dict[str, np.ndarray]:
        """Return the edges of each aligned utterance's phones, in seconds from its start.

        Args:
            own: The recognizer's model. It scores the frames unless `acoustic` is set and has as
                many phones as `speech`.
            transforms: The speakers' transforms for `own`.
        """
        features = speech.features
        model = own
        if self.acoustic and len(self.acoustic.hmm.tree.sizes) == len(speech.lang.phones):
            model, transforms = self.acoustic, None
            if self.front_end:
                corpus = replace(features.corpus, utterances=features.utterances)
                features = FeatureSet(corpus, self.front_end)
        rate = features.front_end.frame_rate
        tree = model.hmm.tree
        stays = model.hmm.log_transitions()[:, 0].detach().cpu().numpy()
        refined = {}
        for utterance, emissions in emissions_of(features, model, transforms):
            if alignment := speech.alignments.get(utterance.id):
                edges = np.rint(alignment.edges * rate / speech.features.front_end.frame_rate)
                length = len(emissions)
                frames = np.append(edges[:-1], length).astype(np.int64).clip(0, length)
                scores = ACOUSTIC_SCALE * 100 / rate * emissions.astype(np.float64) + stays
                pdfs = tree.lookup(windows_of(alignment.symbols, tree.width))
                change = _spectral_change(utterance, features.front_end, length)
                bonuses = self.change_weight * change
                medians = median_edges(scores, pdfs, bonuses, frames, round(REACH * rate))
                refined[utterance.id] = (medians / rate).round(3)
        return refined


@torch.no_grad()
def emissions_of(
    features: FeatureSet, model: AcousticModel, transforms: Tensor | None
) -> Iterator[tuple[Utterance, np.ndarray]]:
    """Yield each utterance with the log-likelihoods of all tied states, [T, pdfs]."""
    scorer = HmmScorer(model.hmm)
    for whole in features:
        for batch in whole.to(model.hmm.device).projected(model.projection, transforms).split(8):
            scores = scorer.emissions(batch.frames, batch.lengths).cpu().numpy()
            for utterance, padded in zip(batch.utterances, scores, strict=True):
                yield utterance, padded[: features.lengths[utterance.id]]


def median_edges(
    scores: np.ndarray, pdfs: np.ndarray, bonuses: np.ndarray, edges: np.ndarray, reach: int
) -> np.ndarray:
    """Return each edge's posterior median [N + 1] in frames, or `edges` if the phones cannot fit.

    Args:
        scores: [T, P] log-scores of frames in tied states.
        pdfs: [N, most states], each phone's tied states, padded with -1.
        bonuses: [T + 1] log-scores of a boundary before each frame.
        reach: How many frames an edge may move.
    """
    forward = _arrivals(scores, pdfs, bonuses, edges, reach)
    if np.isinf(forward[-1, reach]):
        return edges.astype(np.float64)
    mirrored = (scores[::-1], pdfs[::-1, ::-1], bonuses[::-1], len(scores) - edges[::-1])
    backward = _arrivals(*map(np.ascontiguousarray, mirrored), reach)[::-1, ::-1]
    frames = edges[:, None] + np.arange(-reach, reach + 1)
    totals = forward + backward + bonuses[frames.clip(0, len(scores))]
    posteriors = np.exp(totals - totals.max(1, keepdims=True))
    posteriors /= posteriors.sum(1, keepdims=True)
    # Each frame's share is spread evenly over the half frame on either side of it.
    below = (0.5 - posteriors.cumsum(1) + posteriors) / posteriors.clip(min=1e-12)
    return np.asarray(frames[:, 0] - 0.5 + below.clip(0, 1).sum(1))


@numba.njit(cache=True, nogil=True)
def _arrivals(
    scores: np.ndarray, pdfs: np.ndarray, bonuses: np.ndarray, edges: np.ndarray, reach: int
) -> np.ndarray:
    """Return the log-sum of the ways to reach each edge at each frame near it.

    The result is [N + 1, 2 reach + 1].
    """
    arrivals = np.full((len(edges), 2 * reach + 1), -np.inf)
    reached = np.full(len(scores) + 1, -np.inf)
    arrivals[0, reach] = reached[0] = 0.0
    for phone in range(len(pdfs)):
        first, last = max(0, edges[phone] - reach), min(len(scores), edges[phone + 1] + reach)
        for pdf in pdfs[phone][pdfs[phone] >= 0]:
            inside = -np.inf
            for t in range(first, last):
                reached[t], inside = inside, np.logaddexp(inside, reached[t]) + scores[t, pdf]
            reached[last] = inside
        for t in range(max(0, edges[phone + 1] - reach), last + 1):
            arrivals[phone + 1, t - edges[phone + 1] + reach] = reached[t]
            reached[t] += bonuses[t]
    return arrivals


def _spectral_change(utterance: Utterance, front_end: AnyFrontEnd, frames: int) -> np.ndarray:
    """Return the log of the spectrum's change at each frame's start, [frames + 1].

    It needs the audio, so it is all zeros for precomputed features.
    """
    if isinstance(front_end, Precomputed):
        return np.zeros(frames + 1)
    hop = 1 / front_end.frame_rate
    bands = Filterbank(front_end.sample_rate, max(WINDOW, hop), hop)
    levels = warped_features(utterance, bands, [1.0])[0].numpy()
    return change_of_levels(levels, front_end.frame_rate, frames)


def change_of_levels(levels: np.ndarray, rate: float, frames: int) -> np.ndarray:
    """Return the log of the change in log band powers [T, bands] at each frame's start.

    The result is [frames + 1], and is relative to the mean change.
    """
    width = max(1, round(COMPARED * rate))
    steps = scipy.ndimage.correlate1d(levels, np.repeat([-1.0, 1.0], width), 0, mode="nearest")
    change = np.linalg.norm(steps, axis=1)[np.arange(frames + 1).clip(max=len(levels) - 1)]
    return np.asarray(np.log(change / (change.mean() + 1e-9) + 0.1), np.float64)
