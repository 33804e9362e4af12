"""Choosing the utterances that a person should transcribe next."""

import heapq
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from sslspeech.errors import InputError
from sslspeech.features.batches import FeatureSet
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.recognition.model import Recognizer

NGRAM_ORDERS = {"words": 1, "phones": 3}
LEAST_DOUBT = 0.1  # A token that the recognizer is sure of still teaches it something.


class Draft(NamedTuple):
    """A stretch of `audio` to transcribe, in seconds of the file, and the machine's transcript."""

    id: str
    audio: Path
    start: float
    end: float
    text: str


def worth_transcribing(recognizer: Recognizer, features: FeatureSet, minutes: float) -> list[Draft]:
    """Up to so many minutes of these utterances, the most useful first."""
    if not 0 < minutes < math.inf:
        raise InputError(f"the minutes to transcribe must be above 0, not {minutes}")
    paths, drafts = {}, {}
    for u, lattice in recognizer.decode(features):
        paths[u.id], end = lattice.best_path(), u.start + float(lattice.times[-1])
        drafts[u.id] = Draft(u.id, u.audio, u.start, end, " ".join(x.text for x in paths[u.id]))
    seconds = {name: x.end - x.start for name, x in drafts.items()}
    return [drafts[x] for x in cover(paths, seconds, NGRAM_ORDERS[recognizer.unit], 60 * minutes)]


def cover(
    paths: Mapping[str, Sequence[Word]], seconds: Mapping[str, float], order: int, budget: float
) -> list[str]:
    """Greedily, those that cover the most doubt for their length, until the budget is spent.

    An n-gram of the best paths weighs the root of all the doubt about it, and each further example
    of it adds less than the last, which makes the objective submodular.
    """
    doubts = {name: _doubts(path, order) for name, path in paths.items()}
    totals, covered = Counter[tuple[str, ...]](), Counter[tuple[str, ...]]()
    for own in doubts.values():
        totals.update(own)

    def gain(name: str) -> float:
        roots = (
            totals[x] ** 0.5 * ((covered[x] + doubt) ** 0.5 - covered[x] ** 0.5)
            for x, doubt in doubts[name].items()
        )
        return float(sum(roots) / seconds[name])

    # A gain can only fall, so one is brought up to date only when it comes to the top.
    heap, chosen, left = sorted((-gain(name), name) for name in paths), [], budget
    while heap:
        _, name = heapq.heappop(heap)
        if seconds[name] > left:
            continue
        if heap and (latest := (-gain(name), name)) > heap[0]:
            heapq.heappush(heap, latest)
            continue
        covered.update(doubts[name])
        left -= seconds[name]
        chosen.append(name)
    return chosen


def _doubts(path: Sequence[Word], order: int) -> dict[tuple[str, ...], float]:
    """For each n-gram, summed over its places: the chance that its least sure token is wrong."""
    found: dict[tuple[str, ...], float] = {}
    for first in range(len(path) - order + 1):
        words = path[first : first + order]
        ngram, doubt = tuple(x.text for x in words), 1 - min(x.confidence for x in words)
        found[ngram] = found.get(ngram, 0.0) + max(LEAST_DOUBT, doubt)
    return found
