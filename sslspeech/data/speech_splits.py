"""Dividing transcribed utterances into training, development and test sets."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sslspeech.data.corpus import Utterance
from sslspeech.data.splits import ENOUGH_SPEAKERS
from sslspeech.errors import InputError

MOST_HELD_OUT = 500


class SpeechSplit(NamedTuple):
    """Three disjoint sets of utterances. The last two may be empty."""

    train: list[Utterance]
    development: list[Utterance]
    test: list[Utterance]


def split_utterances(
    utterances: Sequence[Utterance], development: float, test: float, seed: int
) -> SpeechSplit:
    """Keep the corpus's own subsets; draw one that it lacks, as a share of the training speakers.

    With few speakers, utterances are drawn instead. Drawing stops at `MOST_HELD_OUT` utterances.
    """
    if not (development >= 0 and test >= 0 and development + test < 1):
        raise InputError("data.development and data.test must be shares that sum to less than 1")
    train = [u for u in utterances if u.subset in (None, "train")]
    total, held = len(train), {}
    by_speaker = len({u.speaker for u in train}) >= ENOUGH_SPEAKERS
    units: dict[str, list[Utterance]] = {}
    for utterance in sorted(train, key=lambda u: u.id):
        units.setdefault(utterance.speaker if by_speaker else utterance.id, []).append(utterance)
    groups = list(units.values())
    order = [groups[i] for i in np.random.default_rng(seed).permutation(len(groups))]

    for name, share in (("test", test), ("development", development)):
        held[name] = [u for u in utterances if u.subset == name]
        wanted = 0 if held[name] else min(round(share * total), MOST_HELD_OUT)
        while len(held[name]) < wanted and len(order) > 1:
            # Pass over a speaker who would take far more than the share.
            fitting = (i for i, group in enumerate(order) if len(group) <= 2 * wanted)
            index = next(fitting, min(range(len(order)), key=lambda i: len(order[i])))
            held[name] += order.pop(index)
    return SpeechSplit([u for group in order for u in group], held["development"], held["test"])
