"""What a teacher may know and its student may not: word pairs, and its own habit of deleting."""

import math
from collections.abc import Sequence
from dataclasses import replace

from sslspeech.fsa.lm.ngram import train_ngram
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.scoring import ScoredHypotheses

BONUS_PER_MISSING_SHARE = 12.0  # Multiplies the log of the ratio of tokens said to tokens found.
LARGEST_BONUS = 1.5  # The most that is added to the word bonus.


def with_bigrams(recognizer: Recognizer, sentences: Sequence[Sequence[str]]) -> Recognizer:
    """Return the recognizer with a bigram of `sentences` in place of a unigram of words.

    The vocabulary stays the same. A recognizer with any other model is returned as it is.
    """
    lm = recognizer.lms[recognizer.unit]
    if recognizer.unit != "words" or lm.order > 1:
        return recognizer
    spellings = {word.casefold(): word for word in lm.words[1:]}
    known_sentences = [
        [spelling for word in sentence if (spelling := spellings.get(word.casefold()))]
        for sentence in sentences
    ]
    bigram = train_ngram(known_sentences, 2, lm.words[1:])
    return replace(recognizer, lms={**recognizer.lms, "words": bigram})


def against_deletions(recognizer: Recognizer, scored: ScoredHypotheses) -> Recognizer:
    """Return the recognizer with a word bonus raised by how much its hypotheses fall short.

    The weights with the fewest errors leave doubtful sounds out. A student would learn that they
    are not there, and leave out more.
    """
    tokens_said = 1 + sum(map(len, scored.references.values()))
    tokens_found = 1 + sum(map(len, scored.hypotheses.values()))
    extra = min(
        LARGEST_BONUS, max(0.0, BONUS_PER_MISSING_SHARE * math.log(tokens_said / tokens_found))
    )
    decoding = replace(recognizer.decoding, word_bonus=recognizer.decoding.word_bonus + extra)
    return replace(recognizer, decoding=decoding)
