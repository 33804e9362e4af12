"""Grouping spans of speech by speaker: agglomerative clustering, and then reassignment."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import scipy

from sslspeech.segmentation.voices import Voices

MOST_SPEAKERS = 16  # That are found unasked.
REASSIGNMENTS = 3
# What a division must gain in evidence, for each frame and nat of its labels.
ENTROPY_WEIGHT = 0.02
CHANGE_COST = 5.0  # Of a change of speaker without a pause.
CHANGE_PAUSE = 15  # Frames of pause, in which that cost falls by a factor of e.


def group_by_speaker(voices: Voices, pauses: np.ndarray, count: int | None) -> np.ndarray:
    """Return each span's speaker, numbered from 0 in the order in which they first speak.

    Args:
        pauses: The frames between each span and the next.
        count: The number of speakers. Without it, that is found.
    """
    weighted = voices.discounted()
    frames = voices.counts.sum(1)
    costs = CHANGE_COST * np.exp(-pauses / CHANGE_PAUSE)
    divisions = list(_merges(weighted, count or MOST_SPEAKERS))
    if count:
        labels = _reassigned(weighted, divisions[0], costs)
        if labels.max() != divisions[0].max():  # Reassignment left a speaker without a span.
            labels = divisions[0]
    else:

        def merit(labels: np.ndarray) -> float:
            sizes = np.bincount(labels, frames)
            entropy = (sizes * np.log(sizes.sum() / sizes)).sum()
            return float(weighted.grouped(labels).evidence().sum() - ENTROPY_WEIGHT * entropy)

        best = max((_reassigned(weighted, labels, costs) for labels in divisions), key=merit)
        labels = _with_same_voices_joined(voices, best)
    order = {label: number for number, label in enumerate(dict.fromkeys(labels.tolist()))}
    return np.array([order[label] for label in labels.tolist()])


def match_samples(
    spans: Voices, speakers: np.ndarray, sampled: Voices, samples: np.ndarray
) -> dict[int, int]:
    """Return, for each speaker who sounds like one of the samples, that sample's number.

    Args:
        speakers: The speaker of each of the `spans`.
        samples: The sample to which each of the `sampled` spans belongs.
    """
    ours = spans.discounted().grouped(speakers)[:, None]
    theirs = sampled.discounted().grouped(samples)[None]
    gains = (ours + theirs).evidence() - ours.evidence() - theirs.evidence()
    voices, examples = spans.grouped(speakers), sampled.grouped(samples)
    return {
        int(speaker): int(sample)
        for speaker, sample in zip(
            *scipy.optimize.linear_sum_assignment(gains, maximize=True), strict=True
        )
        if gains[speaker, sample] > 0 or voices[speaker].same_voice(examples[sample]) > 0
    }


def _each(voices: Voices) -> list[Voices]:
    return [voices[number] for number in range(len(voices))]


def _merges(spans: Voices, most: int) -> Iterator[np.ndarray]:
    """Join the two groups that gain most, until one is left. Yield the last `most` divisions."""
    groups = Voices(*(part.copy() for part in spans.parts))
    evidence = groups.evidence()
    labels = np.arange(len(spans))
    gains = np.full((len(spans), len(spans)), -np.inf, np.float32)

    def compare(group: int, others: np.ndarray) -> None:
        joined = (groups[others] + groups[group]).evidence()
        gains[group, others] = gains[others, group] = joined - evidence[others] - evidence[group]

    for span in range(1, len(spans)):
        compare(span, np.arange(span))
    for left in range(len(spans), 0, -1):
        if left <= most:
            yield _renumbered(labels)
        if left == 1:
            return
        kept, gone = divmod(int(gains.argmax()), len(spans))
        for part in groups.parts:
            part[kept] += part[gone]
        evidence[kept] = groups[kept].evidence()
        labels[labels == gone] = kept
        gains[gone] = gains[:, gone] = -np.inf
        compare(kept, np.setdiff1d(labels, [kept]))


def _reassigned(spans: Voices, labels: np.ndarray, change_costs: np.ndarray) -> np.ndarray:
    """Give each span to the group that predicts it best without it, along the best path."""
    for _ in range(REASSIGNMENTS):
        groups = spans.grouped(labels)
        scores = np.stack(
            [(spans + group).evidence() - group.evidence() for group in _each(groups)], 1
        )
        assigned = groups[labels]
        scores[np.arange(len(spans)), labels] = assigned.evidence() - (assigned - spans).evidence()
        former = labels
        labels = _renumbered(_best_path(scores, change_costs))
        if np.array_equal(former, labels):
            break
    return labels


def _best_path(scores: np.ndarray, change_costs: np.ndarray) -> np.ndarray:
    """Return the labels with the greatest sum of scores [spans, labels], less their changes."""
    totals = scores.copy()
    for span, cost in enumerate(change_costs):
        totals[span + 1] += np.maximum(totals[span], totals[span].max() - cost)
    path = totals.argmax(1)
    for span in reversed(range(len(change_costs))):
        if totals[span, path[span + 1]] >= totals[span].max() - change_costs[span]:
            path[span] = path[span + 1]
    return np.asarray(path)


def _with_same_voices_joined(voices: Voices, labels: np.ndarray) -> np.ndarray:
    """Join groups that are one speaker in different recording conditions."""
    while labels.max():
        groups = _each(voices.grouped(labels))
        pairs = combinations(range(len(groups)), 2)
        odds, kept, gone = max((groups[a].same_voice(groups[b]), a, b) for a, b in pairs)
        if odds < 0:
            break
        labels = _renumbered(np.where(labels == gone, kept, labels))
    return labels


def _renumbered(labels: np.ndarray) -> np.ndarray:
    return np.asarray(np.unique(labels, return_inverse=True)[1])
