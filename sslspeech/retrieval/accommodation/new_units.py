"""New units for the sounds that a recognizer of other languages has no good model of."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sslspeech.estimation.kmeans import split_kmeans
from sslspeech.features.batches import FeatureSet
from sslspeech.features.projection import Projection
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.models.gaussians import Gaussians
from sslspeech.models.hmm import HMM
from sslspeech.models.mixtures import TiedMixtures
from sslspeech.runtime.ragged import group_sum
from sslspeech.units.trajectories import TERMS, Segments, area_between

MAX_CLUSTERED = 8000
MIN_TOKENS = 5
FRAMES_PER_GAUSSIAN = 100  # A new state gets another Gaussian for so many frames.
MAX_GAUSSIANS = 8  # Of a new state.


class NewUnit(NamedTuple):
    """A cluster of tokens: their places, by utterance id and index, and their projected frames."""

    places: list[tuple[str, int]]
    frames: list[Tensor]


def new_units(
    tokens: Mapping[str, Sequence[Word]],
    features: FeatureSet,
    projection: Projection,
    count: int,
    share: float,
) -> list[NewUnit]:
    """Return up to `count` clusters of the least confident `share` of the tokens, by trajectory."""
    rate = features.front_end.frame_rate
    places, parts = [], []
    confidences = [token.confidence for path in tokens.values() for token in path]
    bound = np.quantile(confidences or [0], min(share, MAX_CLUSTERED / max(1, len(confidences))))
    for batch in features:
        for utterance, frames in zip(
            batch.utterances, batch.projected(projection).frames, strict=True
        ):
            for index, token in enumerate(tokens[utterance.id]):
                token_frames = frames[round(token.start * rate) : round(token.end * rate)]
                if token.confidence <= bound and len(token_frames) >= TERMS:
                    places.append((utterance.id, index))
                    parts.append(token_frames.clone())
    if len(parts) < MIN_TOKENS:
        return []
    segments = Segments.of(torch.cat(parts), torch.tensor([len(x) for x in parts]))
    clusters = split_kmeans(segments.trajectories(), min(count, len(parts)), area_between).numpy()
    chosen = (np.flatnonzero(clusters == cluster) for cluster in range(count))
    return [
        NewUnit([places[i] for i in members], [parts[i] for i in members])
        for members in chosen
        if len(members) >= MIN_TOKENS
    ]


def with_units(hmm: HMM, units: Sequence[NewUnit], like: Sequence[int]) -> HMM:
    """Return `hmm` with `units` after its phones. As a context, unit i counts as phone `like[i]`.

    A state starts from its equal share of each token's frames.
    """
    states = int(hmm.tree.sizes[-1])
    means, variances = [], []
    for unit in units:
        for state in range(states):
            shares = (x.tensor_split(states)[state] for x in unit.frames)
            # One more frame of each token, whose share is empty if it has too few.
            extras = (x[len(x) * state // states][None] for x in unit.frames)
            frames = torch.cat([*shares, *extras]).double()
            count = min(MAX_GAUSSIANS, 1 + len(frames) // FRAMES_PER_GAUSSIAN)
            clusters = split_kmeans(frames, count)
            _, nearest, sizes = clusters.unique(
                sorted=True, return_inverse=True, return_counts=True
            )
            means.append(group_sum(frames, nearest, len(sizes)) / sizes[:, None])
            variances.append((frames - means[-1][nearest]).square().mean(0).expand_as(means[-1]))
    old = hmm.mixtures.gaussians
    gaussians = Gaussians(sum(map(len, means)), old.dimension, "diag", old.constraints)
    gaussians.assign(
        torch.cat(means), torch.cat(variances).clamp(min=old.constraints.variance_floor)
    )
    added = HMM(
        ContextTree.independent(np.full(len(units), states)),
        TiedMixtures(gaussians, [len(x) for x in means], np.arange(len(means))),
    )
    return hmm.followed_by(added, hmm.tree.with_phones(like, states))
