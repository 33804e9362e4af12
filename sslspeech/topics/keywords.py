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
    """Return each topic's best n-grams of three units or more, given the utterances' `labels`.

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
    labeled_paths = {name: paths[name] for name in labels}
    occurrences = find_occurrences((keyword.tokens for keyword in candidates), labeled_paths)

    def merit(keyword: Keyword) -> float:
        in_topic = [labels[x.id] == keyword.topic for x in occurrences[keyword.tokens]]
        return keyword.weight * (sum(in_topic) / (len(in_topic) + 1)) ** 2

    ranked = sorted((x for x in candidates if merit(x) > 0), key=merit, reverse=True)
    best: list[Keyword] = []
    for topic in svms.topics:
        best += [keyword for keyword in ranked if keyword.topic == topic][:count]
    return best


def commonest_word(
    occurrences: Sequence[Occurrence], words: Mapping[str, Sequence[Segment]]
) -> tuple[str, float] | None:
    """Return the word that overlaps the most occurrences, and the share that it overlaps.

    Only utterances that have `words` count. Of equals, the one with the longest overlap wins. It
    returns None if no word overlaps any.
    """
    times = Counter[str]()
    seconds: dict[str, float] = {}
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
