"""Giving a recognizer the vocabulary that `decoding.vocabulary` asks for."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from sslspeech.data.lexicon import Lexicon
from sslspeech.data.running_text import RunningText
from sslspeech.errors import InputError
from sslspeech.fsa.graphs.open_grammar import OpenVocabulary
from sslspeech.fsa.lm.ngram import END_ID
from sslspeech.recognition.model import Recognizer
from sslspeech.runtime.settings import AUTO

# With `auto`, the vocabulary stays closed unless this share of new speech's words would be unseen.
LEAST_UNSEEN_SHARE = 0.02


def able_to_spell(lexicon: Lexicon) -> Lexicon:
    """Return the lexicon as one that spells out new words, or refuse if it cannot."""
    if lexicon.spelled or lexicon.is_graphemic:
        return replace(lexicon, spelled=True)
    raise InputError(
        "decoding.vocabulary=open spells new words from the sounds it hears, but this lexicon's "
        "phones are not its words' letters. Train without the lexicon, with any spelling rules "
        "as data.spelling, or set decoding.vocabulary=closed"
    )


def with_vocabulary(
    recognizer: Recognizer,
    vocabulary: str,
    transcripts: Sequence[Sequence[str]],
    text: RunningText,
) -> Recognizer:
    """Return the recognizer with an open vocabulary, if it is asked for or is worth trying."""
    lexicon = recognizer.lang.lexicon
    may_open = recognizer.unit == "words" and lexicon.spelled
    if vocabulary == "closed" or (vocabulary == AUTO and not may_open):
        return replace(recognizer, open_vocabulary=None)
    sentences = [*transcripts, *map(lexicon.tokenize, text.sentences)]
    if vocabulary == AUTO and _unseen_share(transcripts, sentences) < LEAST_UNSEEN_SHARE:
        return replace(recognizer, open_vocabulary=None)
    known_words = recognizer.lms["words"].words[END_ID + 1 :]
    opened = OpenVocabulary.train(sentences, known_words, recognizer.lang)
    return replace(recognizer, open_vocabulary=opened)


def _unseen_share(transcripts: Sequence[Sequence[str]], text: Sequence[Sequence[str]]) -> float:
    """Estimate it as Good and Turing do: by the transcripts' words that `text` has only once."""
    counts = Counter(word for sentence in text for word in sentence)
    said = [word for transcript in transcripts for word in transcript]
    return sum(counts[word] == 1 for word in said) / max(1, len(said))
