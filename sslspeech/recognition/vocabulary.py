"""Giving a recognizer the vocabulary that `decoding.vocabulary` asks for.

`auto` tries an open vocabulary only if enough words occur just once. Development speech then
chooses, in `scoring.tune_decoding`.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import filterfalse

from sslspeech.data.corpus import Utterance
from sslspeech.data.lexicon import Lexicon
from sslspeech.data.running_text import RunningText
from sslspeech.errors import InputError
from sslspeech.fsa.graphs.open_grammar import OpenVocabulary
from sslspeech.fsa.lm.ngram import END_ID
from sslspeech.recognition.datasets import SpeechSource
from sslspeech.recognition.decoding_grid import DecodingConfig
from sslspeech.recognition.language_models import unspaced_phrases
from sslspeech.recognition.model import Recognizer
from sslspeech.runtime.settings import AUTO

# With `auto`, the vocabulary stays closed unless this share of new speech's words would be unseen.
LEAST_UNSEEN_SHARE = 0.02
TELLING_WORDS = 4  # A shorter utterance may lie within a sentence by chance.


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
    decoding: DecodingConfig,
) -> Recognizer:
    """Return the recognizer with an open vocabulary, if it is asked for or is worth trying."""
    lexicon, min_sentences = recognizer.lang.lexicon, decoding.lm_min_sentences
    may_open = recognizer.unit == "words" and lexicon.spelled
    if vocabulary == "closed" or (vocabulary == AUTO and not may_open):
        return replace(recognizer, open_vocabulary=None)
    sentences = [lexicon.tokenize(line) for line in text.sentences]
    unseen_share = _unseen_share(transcripts, [*transcripts, *sentences])
    if vocabulary == AUTO and unseen_share < LEAST_UNSEEN_SHARE:
        return replace(recognizer, open_vocabulary=None)
    spoken = {word for transcript in transcripts for word in transcript}
    words = spoken - unspaced_phrases(transcripts, lexicon, min_sentences)
    words |= set(recognizer.lms["words"].words[END_ID + 1 :])
    drafted = set(text.drafted) - unspaced_phrases([text.drafted], lexicon, min_sentences)
    known = sentences, words, recognizer.lang, transcripts
    opened = OpenVocabulary.train(*known, min_sentences, drafted, decoding.spelling_network)
    return replace(recognizer, open_vocabulary=opened)


def without_held_out_text(source: SpeechSource, held_out: Sequence[Utterance]) -> SpeechSource:
    """Return the source without the sentences of its text that are said in held-out speech.

    A sentence goes if it lies within an utterance, or if it has a long utterance within it.
    """

    def spaced(sentence: str) -> str:
        return f" {' '.join(source.lexicon.spoken_words(sentence))} "

    said = [spaced(utterance.text or "") for utterance in held_out]
    all_said = "\n".join(said)
    long_ones = {words for words in said if len(words.split()) >= TELLING_WORDS}

    def is_said(sentence: str) -> bool:
        words = spaced(sentence)
        return words in all_said or any(utterance in words for utterance in long_ones)

    sentences = tuple(filterfalse(is_said, source.text.sentences))
    return replace(source, text=source.text._replace(sentences=sentences))


def with_former_words(
    source: SpeechSource, saved: Recognizer, held_out: Sequence[Utterance]
) -> SpeechSource:
    """Return the source with the saved model's words listed, so that none of them is lost.

    Those of the held-out speech wait until it has been scored, since they may have come from it.
    """
    said = {word for u in held_out for word in saved.lang.lexicon.spoken_words(u.text or "")}
    former = (word for word in saved.lms["words"].words[END_ID + 1 :] if word.lower() not in said)
    return replace(source, text=source.text._replace(listed=(*source.text.listed, *former)))


def _unseen_share(transcripts: Sequence[Sequence[str]], text: Sequence[Sequence[str]]) -> float:
    """Estimate the share of unseen words as Good and Turing do, by those that `text` has once.

    The transcripts may be of another kind than the rest of the text, or be repeated in it. So the
    share is taken of each, and the larger counts.
    """
    counts = Counter(word for sentence in text for word in sentence)
    samples = ([word for sentence in part for word in sentence] for part in (transcripts, text))
    return max(sum(counts[word] == 1 for word in words) / max(1, len(words)) for words in samples)
