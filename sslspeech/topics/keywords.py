"""Keywords: the n-grams that most speak for a topic, and where they are said (section 5)."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from sslspeech.data.corpus import Segment
from sslspeech.fsa.lattice.factors import lengths_of
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.topics.ngram_counts import SHORT, NgramCounter
from sslspeech.topics.svm import TopicSvms
from sslspeech.units.occurrences import Occurrence, find_occurrences

CANDIDATES = 50  # Per topic, by weight.


@dataclass(frozen=True)
class Keyword:
    """An n-gram, and its weight in its topic's SVM."""

    topic: str
    tokens: tuple[str, ...]
    weight: float


def top_keywords(
    svms: TopicSvms,
    counter: NgramCounter,
    paths: Mapping[str, Sequence[Word]],
    labels: Mapping[str, str],
    count: int,
) -> list[Keyword]:
    """Each topic's best n-grams of three units or more, given the training utterances' `labels`.

    A weight alone can favour an n-gram that several topics share, such as the second word of
    "iced coffee". So it is multiplied by the square of the share of occurrences that are in topic.
    """
    lengths = lengths_of(svms.keys, counter.bits)
    long = np.flatnonzero(lengths >= min(SHORT, lengths.max()))
    candidates = [
        Keyword(topic, counter.spelled(svms.keys[index]), float(weights[index]))
        for topic, weights in zip(svms.topics, svms.weights, strict=True)
        for index in long[np.argsort(-weights[long], kind="stable")[:CANDIDATES]]
    ]
    found = find_occurrences((x.tokens for x in candidates), {name: paths[name] for name in labels})

    def merit(keyword: Keyword) -> float:
        own = [labels[x.id] == keyword.topic for x in found[keyword.tokens]]
        return keyword.weight * (sum(own) / (len(own) + 1)) ** 2

    ranked = sorted((x for x in candidates if merit(x) > 0), key=merit, reverse=True)
    return [x for topic in svms.topics for x in [x for x in ranked if x.topic == topic][:count]]


def commonest_word(
    occurrences: Sequence[Occurrence], words: Mapping[str, Sequence[Segment]]
) -> tuple[str, float] | None:
    """The word that overlaps the most occurrences, and their share, among utterances with words.

    Of equals, the one with the longest overlap wins.
    """
    times, seconds = Counter[str](), dict[str, float]()
    timed = [occurrence for occurrence in occurrences if occurrence.id in words]
    for name, start, end in timed:
        overlaps = {
            x.label or "": min(end, x.end) - max(start, x.start)
            for x in words[name]
            if x.start < end and start < x.end
        }
        times.update(overlaps.keys())
        seconds |= {word: seconds.get(word, 0) + length for word, length in overlaps.items()}
    word = max(times, key=lambda x: (times[x], seconds[x]), default=None)
    return None if word is None else (word, times[word] / len(timed))
