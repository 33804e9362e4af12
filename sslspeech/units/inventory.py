"""Larger things made of units: classes for the trees to ask about, and pseudo-words."""

from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch

from sslspeech.estimation.kmeans import split_kmeans
from sslspeech.fsa.graphs import context
from sslspeech.models.hmm import HMM
from sslspeech.runtime.ragged import group_sum
from sslspeech.units.trajectories import TERMS, Segments, area_between

MIN_OCCURRENCES = 5
LONGEST_PSEUDO_WORD = 12


@torch.no_grad()
def unit_classes(hmm: HMM, phones: Sequence[str], count: int) -> list[list[str]]:
    """Cluster context-free units by the trajectory through their states' means."""
    mixtures = hmm.mixtures
    units = phones[context.NOISE + 1 :]
    weighted = (
        mixtures.log_weights().exp()[:, None] * mixtures.gaussians.standard_means[mixtures.members]
    )
    means = group_sum(weighted, mixtures.owners, mixtures.pdfs).cpu()
    means = means[torch.from_numpy(hmm.tree.phone_of_pdfs > context.NOISE)]
    means = means.repeat_interleave(TERMS, 0)
    segments = Segments.of(means, torch.full((len(units),), len(means) // len(units)))
    clusters = split_kmeans(segments.trajectories(), min(count, len(units)), area_between).numpy()
    members = (np.flatnonzero(clusters == index).tolist() for index in np.unique(clusters))
    return [[units[i] for i in cluster] for cluster in members]


def merge_frequent(phrases: Sequence[Sequence[str]], merges: int) -> list[list[tuple[str, ...]]]:
    """Return each phrase as pseudo-words. Each merge joins the commonest pair of neighbours."""
    merged: list[list[tuple[str, ...]]] = [[(unit,) for unit in phrase] for phrase in phrases]
    counts = Counter[tuple[tuple[str, ...], ...]]()
    places: dict[object, set[int]] = {}  # The phrases in which each pair has been seen.

    def count(index: int, sign: int) -> None:
        for pair in pairwise(merged[index]):
            if len(pair[0]) + len(pair[1]) <= LONGEST_PSEUDO_WORD:
                counts[pair] += sign
                places.setdefault(pair, set()).add(index)

    for index in range(len(merged)):
        count(index, 1)
    if not counts:
        return merged
    for _ in range(merges):
        pair = max(counts, key=counts.__getitem__)
        if counts[pair] < MIN_OCCURRENCES:
            break
        for index in sorted(places.pop(pair)):
            count(index, -1)
            words: list[tuple[str, ...]] = []
            for word in merged[index]:
                if words and (words[-1], word) == pair:
                    words[-1] += word
                else:
                    words.append(word)
            merged[index] = words
            count(index, 1)
    return merged
