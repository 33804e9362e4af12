"""How well discovered units match a corpus's phones.

The normalized mutual information is 2 I / (H(unit) + H(phone)) over all frames, silence included.
The boundary F-score allows an error of 20 ms, and matches each boundary only once.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from sslspeech.data.corpus import Segment
from sslspeech.data.tokenizer import SILENCE
from sslspeech.evaluation.error_rates import TOLERANCE
from sslspeech.fsa.lattice.word_lattice import Word

FRAME = 0.01


class UnitScores(NamedTuple):
    """The NMI and the boundary F-score of units against phones, in percent.

    `frames` counts the frames in which each (unit, phone) coincide.
    """

    nmi: float
    boundary_f: float
    frames: Counter[tuple[str, str]]


def score_units(utterances: Iterable[tuple[Sequence[Segment], Sequence[Word]]]) -> UnitScores:
    """Score units against phones, given both for each utterance.

    Frames outside the phones are left out. NMI is 2·I / (H(unit) + H(phone)) over all frames, with
    pauses as a unit. A boundary counts if it is within 20 ms of one of the reference's, each of
    which is matched once.
    """
    frames = Counter[tuple[str, str]]()
    matched = boundaries = 0
    for phones, units in utterances:
        first, last = phones[0].start, phones[-1].end
        moments = np.arange(FRAME / 2, last, FRAME)
        said = _labels_at(moments, [(x.label or "", x.start, x.end) for x in phones], "")
        decoded = _labels_at(moments, [x[:3] for x in units], SILENCE)
        frames.update(pair for pair in zip(decoded, said, strict=True) if pair[1])
        reference = _boundaries(phones, first, last)
        hypothesis = _boundaries(units, first, last)
        matched += _matches(reference, hypothesis)
        boundaries += len(reference) + len(hypothesis)
    margins = Counter[str](), Counter[str]()
    for pair, count in frames.items():
        for margin, label in zip(margins, pair, strict=True):
            margin[label] += count
    marginal_entropy = sum(_entropy(margin.values()) for margin in margins)
    nmi = 200 * (1 - _entropy(frames.values()) / marginal_entropy) if marginal_entropy else 0.0
    return UnitScores(nmi, 200 * matched / max(1, boundaries), frames)


def _boundaries(tokens: Sequence[Segment | Word], first: float, last: float) -> list[float]:
    """Return the tokens' distinct starts and ends between `first` and `last`, in order."""
    edges = (t for token in tokens for t in (token.start, token.end))
    return sorted({round(t, 4) for t in edges if first + 1e-4 < t < last - 1e-4})


def _labels_at(
    moments: np.ndarray, spans: Sequence[tuple[str, float, float]], gap: str
) -> list[str]:
    labels = [gap] * len(moments)
    for label, start, end in spans:
        first, last = np.searchsorted(moments, (start, end))
        labels[first:last] = [label] * (last - first)
    return labels


def _matches(true: Sequence[float], found: Sequence[float]) -> int:
    """Return the most pairs of boundaries, one from each list, that are within the tolerance.

    In one dimension, taking the earliest is best.
    """
    matched = index = 0
    for moment in found:
        while index < len(true) and true[index] < moment - TOLERANCE - 1e-9:
            index += 1
        if index < len(true) and true[index] <= moment + TOLERANCE + 1e-9:
            matched += 1
            index += 1
    return matched


def _entropy(counts: Iterable[int]) -> float:
    shares = np.array(list(counts), float)
    shares /= shares.sum()
    return float(-(shares * np.log(shares)).sum())
