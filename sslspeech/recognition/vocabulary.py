"""Giving a recognizer the vocabulary that `decoding.vocabulary` asks for."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from sslspeech.data.corpus import Utterance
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


def without_sentences_of(
    text: RunningText, held_out: Sequence[Utterance], lexicon: Lexicon
) -> RunningText:
    """Return the text without the sentences that are said in held-out speech.

    With them, that speech would have no unseen word, and a closed vocabulary would look best.
    """

    def spaced(sentence: str) -> str:
        return f" {' '.join(lexicon.spoken_words(sentence))} "

    said = "\n".join(spaced(utterance.text or "") for utterance in held_out)
    return text._replace(sentences=tuple(x for x in text.sentences if spaced(x) not in said))


def _unseen_share(transcripts: Sequence[Sequence[str]], text: Sequence[Sequence[str]]) -> float:
    """Estimate the share of unseen words as Good and Turing do, by those that `text` has once.

    The transcripts may be of another kind than the rest of the text, or be repeated in it. So the
    share is taken of each, and the larger counts.
    """
    counts = Counter(word for sentence in text for word in sentence)
    samples = ([word for sentence in part for word in sentence] for part in (transcripts, text))
    return max(sum(counts[word] == 1 for word in words) / max(1, len(words)) for words in samples)
