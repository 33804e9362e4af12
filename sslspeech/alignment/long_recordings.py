"""Dividing a recording and its transcript into pieces that match, and stretches that do not."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy

from sslspeech.alignment.matching import Match
from sslspeech.alignment.results import Mismatch
from sslspeech.alignment.transcript import WrittenText

MARGIN = 0.3  # Seconds of pause that a piece keeps at either end.
SHORTEST_SPEECH = 0.2  # Seconds; less than this between two words is no mismatch.
SPEECH_LEVEL = 75.0  # Of `Match.sound`, per second.
SENTENCE_BONUS = 0.2  # In choosing where to cut, a sentence's end is worth this long a pause.


class Stretch(NamedTuple):
    """Frames `start` to `end`, and words `first` to `last`, both exclusive. Either may be empty."""

    start: int
    end: int
    first: int
    last: int


class Division(NamedTuple):
    """The pieces to align, and the untranscribed speech and unspoken text between them."""

    pieces: list[Stretch]
    mismatches: list[Stretch]

    def timed_mismatches(self, text: WrittenText, start: float, rate: float) -> list[Mismatch]:
        """Return the mismatches in seconds of a recording, where the utterance is at `start`."""
        return [
            Mismatch(start + x.start / rate, start + x.end / rate, text.excerpt(x.first, x.last))
            for x in self.mismatches
        ]


def divide(match: Match, breaks: np.ndarray, rate: float, longest: float, exact: bool) -> Division:
    """Divide a match at its pauses into pieces of up to `longest` seconds, and its mismatches.

    If the transcript is `exact`, the pieces hold all its words, and there are no mismatches.
    """
    between = [Stretch(*x) for x in match.between_words().tolist()]
    speech = [_speech_in(match.sound, x, rate) for x in between]
    mismatched = [i for i, x in enumerate(speech) if x.start < x.end or x.first < x.last]
    room = np.array([(x.end - x.start) / rate + SENTENCE_BONUS * breaks[x.last] for x in between])
    if exact:
        room[mismatched] = -np.inf
        cuts = [speech[i] for i in _cuts(between, room, 0, len(between) - 1, longest * rate)]
        edges = [(0, 0), *((x.start, x.first) for x in cuts), (len(match.sound), len(match.spans))]
        stretches = [
            Stretch(start, end, first, last) for (start, first), (end, last) in pairwise(edges)
        ]
        return Division(stretches, [])

    pieces = []
    margin = round(MARGIN * rate)
    for left, right in pairwise(sorted({0, *mismatched, len(between) - 1})):
        for a, b in pairwise([left, *_cuts(between, room, left, right, longest * rate), right]):
            start = max(between[a].end - margin, speech[a].end)
            end = min(between[b].start + margin, speech[b].start)
            pieces.append(Stretch(start, end, between[a].last, between[b].first))
    return Division(pieces, [speech[i] for i in mismatched])


def _speech_in(sound: np.ndarray, stretch: Stretch, rate: float) -> Stretch:
    """Return `stretch` narrowed to its speech or, if it has none, to its middle."""
    inside = sound[stretch.start : stretch.end]
    window = max(1, round(SHORTEST_SPEECH * rate))
    level = scipy.ndimage.uniform_filter1d(inside, window, mode="constant") * rate
    speech = np.flatnonzero((level > SPEECH_LEVEL) & (inside > 0))
    if len(speech) < window:
        middle = (stretch.start + stretch.end) // 2
        return stretch._replace(start=middle, end=middle)
    start, end = (stretch.start + speech[[0, -1]] + [0, 1]).tolist()
    return stretch._replace(start=start, end=end)


def _cuts(
    between: Sequence[Stretch], room: np.ndarray, left: int, right: int, longest: float
) -> Iterator[int]:
    """Yield the pauses to cut at: each has the most `room` of those within reach of the last."""
    while left + 1 < right and between[right].start - between[left].end > longest:
        reach = left + 1
        while reach + 1 < right and (
            between[reach + 1].start - between[left].end <= longest or np.isinf(room[reach])
        ):
            reach += 1
        left = reach - int(room[reach:left:-1].argmax())
        if np.isfinite(room[left]):
            yield left
