"""Grouping recognized words into the utterances of a draft, or into subtitles."""

import math
from collections.abc import Sequence
from statistics import fmean

from sslspeech.data.corpus import Utterance
from sslspeech.data.formats.subtitle_output import LINE_LENGTH
from sslspeech.fsa.lattice.word_lattice import Word

LONGEST_PAUSE = 0.6  # Seconds, within a phrase.
LONGEST_SUBTITLE = 7.0
LONGEST_UTTERANCE = 20.0


def into_subtitles(words: Sequence[Word]) -> list[Word]:
    """Return phrases that are short enough to read on a screen."""
    return _into_phrases(words, LONGEST_SUBTITLE, 2 * LINE_LENGTH)


def into_utterances(words: Sequence[Word], heard: Utterance) -> list[Word]:
    """Return one utterance with a segment's own times. A whole recording is cut at its pauses."""
    if heard.end is None or heard.recording is None:
        return _into_phrases(words, LONGEST_UTTERANCE, math.inf)
    text = " ".join(x.text for x in words)
    confidence = fmean([x.confidence for x in words] or [0])
    return [Word(text, heard.start, heard.end, confidence)]


def _into_phrases(words: Sequence[Word], seconds: float, characters: float) -> list[Word]:
    """Return each phrase as one item. A run is halved at its longest pause until it fits."""
    phrases = []
    runs = [words] if words else []
    while runs:
        run = runs.pop()
        text = " ".join(word.text for word in run)
        length = run[-1].end - run[0].start
        # Of equally long pauses, the one nearest to the run's middle wins.
        pauses = [
            (run[i].start - run[i - 1].end, -abs(2 * i - len(run)), i) for i in range(1, len(run))
        ]
        pause, _, cut = max(pauses, default=(0.0, 0, 0))
        if cut and (pause > LONGEST_PAUSE or length > seconds or len(text) > characters):
            runs += [run[cut:], run[:cut]]
        else:
            phrases.append(Word(text, run[0].start, run[-1].end, fmean(x.confidence for x in run)))
    return phrases
