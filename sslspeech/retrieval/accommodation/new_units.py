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
FRAMES_PER_GAUSSIAN, MAX_GAUSSIANS = 100, 8  # Of a new state.


class NewUnit(NamedTuple):
    """Its tokens, by utterance id and index, and each one's projected frames."""

    places: list[tuple[str, int]]
    frames: list[Tensor]


def new_units(
    tokens: Mapping[str, Sequence[Word]],
    features: FeatureSet,
    projection: Projection,
    count: int,
    share: float,
) -> list[NewUnit]:
    """Up to `count` clusters of the least confident `share` of the tokens, by trajectory."""
    rate, places, parts = features.front_end.frame_rate, [], []
    confidences = [token.confidence for own in tokens.values() for token in own]
    bound = np.quantile(confidences or [0], min(share, MAX_CLUSTERED / max(1, len(confidences))))
    for batch in features:
        for utterance, frames in zip(
            batch.utterances, batch.projected(projection).frames, strict=True
        ):
            for index, token in enumerate(tokens[utterance.id]):
                own = frames[round(token.start * rate) : round(token.end * rate)]
                if token.confidence <= bound and len(own) >= TERMS:
                    places.append((utterance.id, index))
                    parts.append(own.clone())
    if len(parts) < MIN_TOKENS:
        return []
    segments = Segments.of(torch.cat(parts), torch.tensor([len(x) for x in parts]))
    clusters = split_kmeans(segments.trajectories(), min(count, len(parts)), area_between).numpy()
    chosen = (np.flatnonzero(clusters == cluster) for cluster in range(count))
    return [
        NewUnit([places[i] for i in own], [parts[i] for i in own])
        for own in chosen
        if len(own) >= MIN_TOKENS
    ]


def with_units(hmm: HMM, units: Sequence[NewUnit], like: Sequence[int]) -> HMM:
    """`hmm`, and after its phones the units. As a context, each counts as its own of `like`.

    A state starts from its equal share of each token's frames.
    """
    states, means, variances = int(hmm.tree.sizes[-1]), [], []
    for unit in units:
        for state in range(states):
            shares = (x.tensor_split(states)[state] for x in unit.frames)
            frames = torch.cat([*shares, *(x[len(x) * state // states][None] for x in unit.frames)])
            frames, count = (
                frames.double(),
                min(MAX_GAUSSIANS, 1 + len(frames) // FRAMES_PER_GAUSSIAN),
            )
            _, nearest, sizes = split_kmeans(frames, count).unique(True, True, True)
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
