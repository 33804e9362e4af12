"""A recognizer's language models, from its transcripts and any text without audio."""

from collections import Counter
from collections.abc import Container, Iterable, Sequence
from functools import partial

from sslspeech.data.lexicon import Lexicon
from sslspeech.data.running_text import RunningText
from sslspeech.data.tokenizer import TAG, is_unspaced
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.fsa.lm.ngram import NgramLM, train_ngram

# A lexicon up to this size is all in the trained language model; of a larger one, only words seen.
MAX_UNSEEN_WORDS = 10_000
USUAL_ORDER = 3  # The n-gram order, unless the config sets one.
PHONE_ORDER = 5  # The order of the model of phones, where phones are what is recognized.
LONGEST_UNSPACED_WORD = 6  # Letters of a script without spaces. A longer token is a phrase.
LONGEST_LONE_WORD = 2  # The same for a token that is a whole transcript.


def language_models(
    transcripts: Sequence[Sequence[str]],
    text: RunningText,
    lang: Lang,
    unit: str,
    order: int | None,
    min_sentences: int,
) -> dict[str, NgramLM]:
    """Train an n-gram model of `words` and one of `phones`, and return them by those names.

    Args:
        order: Without it, the model of phones has a higher order when they are the `unit`.
        min_sentences: An n-gram that `text` lacks is kept if so many different transcripts have it.
    """
    lexicon = lang.lexicon
    known_phones = set(lang.phones)
    phrases = unspaced_phrases(transcripts, lexicon, min_sentences)

    def pronounceable(words: Iterable[str], left_out: Container[str] = ()) -> list[str]:
        return [x for x in words if lang.entries(x) and not TAG.fullmatch(x) and x not in left_out]

    def phones_of(words: Sequence[str]) -> list[str]:
        return [phone for phone in lexicon.phones_of(words) if phone in known_phones]

    sentences = [lexicon.tokenize(line) for line in text.sentences]
    listed = [lexicon.tokenize(line) for line in text.listed]
    unseen = [word for words in listed for word in words]
    if len(lexicon.entries) <= MAX_UNSEEN_WORDS:
        unseen.extend(lexicon.entries)
    train = partial(train_ngram, min_sentences=min_sentences)
    words = train(
        [pronounceable(sentence) for sentence in sentences],
        order or USUAL_ORDER,
        pronounceable(unseen, phrases),
        private=[pronounceable(transcript, phrases) for transcript in transcripts],
    )
    phones = train(
        [phones_of(line) for line in (*sentences, *listed)],
        order or (PHONE_ORDER if unit == "phones" else USUAL_ORDER),
        lang.phones[2:],
        private=[
            [x for word in transcript for x in phones_of([word])] for transcript in transcripts
        ],
        word_places=[
            0 if word in phrases else place
            for transcript in transcripts
            for word in transcript
            for place in range(len(phones_of([word])))
        ],
    )
    return {"words": words, "phones": phones}


def unspaced_phrases(
    transcripts: Sequence[Sequence[str]], lexicon: Lexicon, min_sentences: int
) -> set[str]:
    """Return the rare tokens that are phrases of a script without spaces, rather than words.

    A model must not list these, since they are the transcripts' sentences.
    """
    if not lexicon.spelled:  # Then the words come from the user's lexicon.
        return set()
    distinct = set(map(tuple, transcripts))
    uses = Counter(token for transcript in distinct for token in set(transcript))

    def is_phrase(token: str) -> bool:
        letters = sum(bool(is_unspaced(x)) and x.isalpha() for x in token)
        return letters > (LONGEST_LONE_WORD if (token,) in distinct else LONGEST_UNSPACED_WORD)

    return {token for token, count in uses.items() if count < min_sentences and is_phrase(token)}
