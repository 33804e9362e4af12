"""The words of an index's utterances: to show around each hit, and to search as text."""

import json
from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate
from typing import NamedTuple

from sslspeech.data.corpus import Utterance
from sslspeech.data.tokenizer import loosely, normalize
from sslspeech.retrieval.hits import Hit

TRANSCRIPT = "transcript"
MACHINE = "machine"
CONTEXT_WORDS = 5  # On either side.

TimedWord = tuple[str, float, float]  # A word, its start and its end, in seconds of the recording.


class Text(NamedTuple):
    """An utterance's words.

    Attributes:
        source: `TRANSCRIPT` if a person wrote them, and else `MACHINE`.
        written: What the corpus had, to tell when that changes. It is empty for recognized words.
    """

    source: str
    written: str
    words: Sequence[TimedWord]

    def around(self, hit: Hit) -> Hit:
        """Give a hit the words that it covers, and those on either side."""
        overlaps = [
            min(end, hit.recording_end) - max(start, hit.recording_start)
            for _, start, end in self.words
        ]
        if not overlaps:
            return hit
        covered = [
            number
            for number, (_, start, end) in enumerate(self.words)
            if overlaps[number] == max(overlaps) or 2 * overlaps[number] > end - start
        ]
        first, last = covered[0], covered[-1] + 1
        words = [word for word, *_ in self.words]
        hit.before = " ".join(words[max(0, first - CONTEXT_WORDS) : first])
        hit.match = " ".join(words[first:last])
        hit.after = " ".join(words[last : last + CONTEXT_WORDS])
        hit.source = self.source
        return hit

    def occurrences(self, query: str) -> Iterator[tuple[float, float, bool]]:
        """Yield the start and end of the words that hold `query`, and whether it fills them."""
        wanted = _folded(query)
        words = [_folded(word) for word, *_ in self.words]
        joined = " ".join(words)
        starts = [0, *accumulate(len(word) + 1 for word in words)]
        at = joined.find(wanted) if wanted else -1
        while at >= 0:
            first = bisect_right(starts, at) - 1
            last = bisect_right(starts, at + len(wanted) - 1) - 1
            is_whole = " ".join(words[first : last + 1]) == wanted
            yield self.words[first][1], self.words[last][2], is_whole
            at = joined.find(wanted, starts[last + 1])


def _folded(text: str) -> str:
    """Return text without case, and without the punctuation around its words."""
    words = (word.strip('.,;?¿¡"“”«»()…') for word in normalize(text).replace("İ", "i").split())
    return loosely(" ".join(words))


def estimated_times(utterance: Utterance, text: str, seconds: float) -> list[TimedWord]:
    """Return an utterance's tier of words, or else the words of `text` timed by their lengths."""
    if utterance.words:
        origin = utterance.start
        return [(x.label or "", origin + x.start, origin + x.end) for x in utterance.words]
    words = text.split()
    edges = [0, *accumulate(len(word) + 1 for word in words)]
    times = [round(utterance.start + seconds * edge / max(1, edges[-1]), 3) for edge in edges]
    return list(zip(words, times, times[1:], strict=False))


def serialized(texts: Mapping[str, Text]) -> bytes:
    """Return the content of the file that holds these texts, by their utterances' signatures."""
    return json.dumps(texts).encode()


def parsed(content: bytes) -> dict[str, Text]:
    """Return the texts, by signature, in a file that `serialized` made."""
    return {signature: Text(*text) for signature, text in json.loads(content).items()}
