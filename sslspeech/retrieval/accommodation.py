"""New units for the sounds that a recognizer of other languages has no good model of."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from sslspeech.estimation.kmeans import split_kmeans
from sslspeech.features.batches import FeatureSet
from sslspeech.features.projection import Projection
from sslspeech.fsa.lattice import Word
from sslspeech.models.trajectories import TERMS, Segments, area_between
from sslspeech.retrieval.surrogates import Members

MOST_CLUSTERED = 8000


def add_units(
    tokens: Mapping[str, Sequence[Word]],
    features: FeatureSet,
    projection: Projection,
    names: Sequence[str],
    share: float,
    members: Members,
) -> tuple[dict[str, list[Word]], dict[str, Sequence[str]]]:
    """Cluster the least confident `share` of the tokens by their trajectories, and rename them.

    Also returns the members of all units. A new one has those of the unit that it most replaced.
    """
    rate, changed = features.front_end.frame_rate, {name: list(own) for name, own in tokens.items()}
    confidences = [token.confidence for own in tokens.values() for token in own]
    bound = np.quantile(confidences or [0], min(share, MOST_CLUSTERED / max(1, len(confidences))))
    places, parts = [], []
    for utterance in features.utterances:
        spans = {
            i: np.arange(round(x.start * rate), round(x.end * rate))
            for i, x in enumerate(tokens[utterance.id])
            if x.confidence <= bound
        }
        if spans := {index: rows for index, rows in spans.items() if len(rows) >= TERMS}:
            frames = features.batch([utterance]).projected(projection).frames[0]
            rows = np.concatenate(list(spans.values())).clip(max=len(frames) - 1)
            parts.append(Segments.of(frames[rows], torch.tensor([len(x) for x in spans.values()])))
            places += [(utterance.id, index) for index in spans]
    replaced: dict[str, Counter[str]] = {}
    clusters = (
        split_kmeans(Segments.joined(parts).trajectories(), len(names), area_between).tolist()
        if parts
        else []
    )
    for (name, index), cluster in zip(places, clusters, strict=True):
        replaced.setdefault(names[cluster], Counter())[tokens[name][index].text] += 1
        changed[name][index] = tokens[name][index]._replace(text=names[cluster])
    inherited = {
        name: members.get(max(old, key=old.__getitem__), ()) for name, old in replaced.items()
    }
    return changed, {**members, **inherited}
