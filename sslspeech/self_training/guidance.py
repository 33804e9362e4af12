"""What a teacher may know and its student may not: word pairs, and its own habit of deleting."""

import math
from collections.abc import Sequence
from dataclasses import replace

from sslspeech.fsa.lm.ngram import train_ngram
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.scoring import ScoredHypotheses

BONUS_PER_MISSING_SHARE, LARGEST_BONUS = 12.0, 1.5


def with_bigrams(recognizer: Recognizer, sentences: Sequence[Sequence[str]]) -> Recognizer:
    """In place of a unigram model of words, a bigram of these sentences over the same words."""
    lm = recognizer.lms[recognizer.unit]
    if recognizer.unit != "words" or lm.order > 1:
        return recognizer
    spellings = {word.casefold(): word for word in lm.words[1:]}
    known = [[x for word in own if (x := spellings.get(word.casefold()))] for own in sentences]
    return replace(recognizer, lms={**recognizer.lms, "words": train_ngram(known, 2, lm.words[1:])})


def against_deletions(recognizer: Recognizer, scored: ScoredHypotheses) -> Recognizer:
    """With a larger bonus for each token, the shorter its hypotheses are than their references.

    The weights with the fewest errors leave doubtful sounds out. A student would learn that they
    are not there, and leave out more.
    """
    said, found = (1 + sum(map(len, x.values())) for x in (scored.references, scored.hypotheses))
    extra = min(LARGEST_BONUS, max(0.0, BONUS_PER_MISSING_SHARE * math.log(said / found)))
    decoding = replace(recognizer.decoding, word_bonus=recognizer.decoding.word_bonus + extra)
    return replace(recognizer, decoding=decoding)
