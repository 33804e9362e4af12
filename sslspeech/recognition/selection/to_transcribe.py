"""Choosing the utterances that a person should transcribe next.

The picks cover the words, or runs of three phones, that the recognizer doubts most often. Each
further example of the same one counts for less, so the list is varied.
"""

import heapq
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from sslspeech.data.corpus import Utterance
from sslspeech.errors import InputError
from sslspeech.fsa.lattice.word_lattice import Lattice, Word

NGRAM_ORDERS = {"words": 1, "phones": 3}
LEAST_DOUBT = 0.1  # A token that the recognizer is sure of still teaches it something.


class Draft(NamedTuple):
    """A stretch of `audio` to transcribe, in seconds of the file, and the machine's transcript."""

    id: str
    audio: Path
    start: float
    end: float
    text: str


def worth_transcribing(
    lattices: Iterable[tuple[Utterance, Lattice]], unit: str, minutes: float
) -> list[Draft]:
    """Return up to `minutes` of these utterances, the most useful to transcribe first."""
    if not 0 < minutes < math.inf:
        raise InputError(f"the minutes to transcribe must be above 0, not {minutes}")
    paths, drafts = {}, {}
    for u, lattice in lattices:
        paths[u.id] = lattice.best_path()
        end = u.start + float(lattice.times[-1])
        text = " ".join(word.text for word in paths[u.id])
        drafts[u.id] = Draft(u.id, u.audio, u.start, end, text)
    seconds = {name: draft.end - draft.start for name, draft in drafts.items()}
    chosen = cover(paths, seconds, NGRAM_ORDERS[unit], 60 * minutes)
    return [drafts[name] for name in chosen]


def cover(
    paths: Mapping[str, Sequence[Word]], seconds: Mapping[str, float], order: int, budget: float
) -> list[str]:
    """Greedily pick the ids that cover the most doubt for their length, up to `budget` seconds.

    An n-gram of the best paths weighs the root of all the doubt about it, and each further example
    of it adds less than the last, which makes the objective submodular.
    """
    doubts = {name: _doubts(path, order) for name, path in paths.items()}
    totals: Counter[tuple[str, ...]] = Counter()
    covered: Counter[tuple[str, ...]] = Counter()
    for utterance_doubts in doubts.values():
        totals.update(utterance_doubts)

    def gain(name: str) -> float:
        roots = (
            totals[ngram] ** 0.5 * ((covered[ngram] + doubt) ** 0.5 - covered[ngram] ** 0.5)
            for ngram, doubt in doubts[name].items()
        )
        return float(sum(roots) / seconds[name])

    # A gain can only fall, so one is brought up to date only when it comes to the top.
    heap = sorted((-gain(name), name) for name in paths)
    chosen = []
    seconds_left = budget
    while heap:
        _, name = heapq.heappop(heap)
        if seconds[name] > seconds_left:
            continue
        if heap and (latest := (-gain(name), name)) > heap[0]:
            heapq.heappush(heap, latest)
            continue
        covered.update(doubts[name])
        seconds_left -= seconds[name]
        chosen.append(name)
    return chosen


def _doubts(path: Sequence[Word], order: int) -> dict[tuple[str, ...], float]:
    """Return each n-gram's chance that its least sure token is wrong, summed over its places."""
    doubts: dict[tuple[str, ...], float] = {}
    for first in range(len(path) - order + 1):
        words = path[first : first + order]
        ngram = tuple(word.text for word in words)
        doubt = 1 - min(word.confidence for word in words)
        doubts[ngram] = doubts.get(ngram, 0.0) + max(LEAST_DOUBT, doubt)
    return doubts
