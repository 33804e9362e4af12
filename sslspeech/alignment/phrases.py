"""Grouping recognized words into phrases that are short enough to read as subtitles."""

from collections.abc import Sequence
from statistics import fmean

from sslspeech.data.formats.subtitle_output import LINE_LENGTH
from sslspeech.fsa.lattice.word_lattice import Word

LONGEST_PAUSE, LONGEST_PHRASE = 0.6, 7.0  # Seconds.


def into_phrases(words: Sequence[Word]) -> list[Word]:
    """Each phrase as one item. A run of words is halved at its longest pause until it fits."""
    phrases, runs = [], [words] if words else []
    while runs:
        run = runs.pop()
        text, length = " ".join(word.text for word in run), run[-1].end - run[0].start
        pauses = [
            (run[i].start - run[i - 1].end, -abs(2 * i - len(run)), i) for i in range(1, len(run))
        ]
        pause, _, at = max(pauses, default=(0.0, 0, 0))
        if at and (pause > LONGEST_PAUSE or length > LONGEST_PHRASE or len(text) > 2 * LINE_LENGTH):
            runs += [run[at:], run[:at]]
        else:
            phrases.append(Word(text, run[0].start, run[-1].end, fmean(x.confidence for x in run)))
    return phrases
