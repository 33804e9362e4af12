"""Standing in for unknown speakers: short recordings that sound alike are adapted together."""

from collections import Counter

import torch

from sslspeech.estimation.kmeans import split_kmeans
from sslspeech.features.batches import FeatureSet

MOST_GROUPS = 256


def group_recordings(features: FeatureSet, seconds: float) -> dict[str, str]:
    """A group of about `seconds` for each short utterance that is its speaker's only one, by id.

    `features` must be normalized by the speech's mean, which is what the groups are formed on.
    """
    uses, longest = Counter(u.speaker for u in features.utterances), seconds / 2
    rate, speakers = features.front_end.frame_rate, dict[str, str]()
    alone = [
        u
        for u in features.utterances
        if uses[u.speaker] == 1 and features.lengths[u.id] < longest * rate
    ]
    if len(alone) > 1:
        alone.sort(key=lambda u: u.id)
        means = torch.stack([features.mean_of(u.speaker) for u in alone])
        means = (means - means.mean(0)) / means.std(0).clamp(min=1e-6)
        count = min(MOST_GROUPS, max(1, round(features.subset(alone).seconds / seconds)))
        found = zip(alone, split_kmeans(means, count).tolist(), strict=True)
        speakers = {u.id: f"group of recordings {index}" for u, index in found}
    return speakers
