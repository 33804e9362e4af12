"""A recognizer's language models, from its transcripts and any text without audio."""

from collections.abc import Iterable, Sequence

from sslspeech.data.running_text import RunningText
from sslspeech.data.tokenizer import TAG
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.fsa.lm.ngram import NgramLM, train_ngram

# A lexicon up to this size is all in the trained language model; of a larger one, only words seen.
MAX_UNSEEN_WORDS = 10_000
USUAL_ORDER = 3  # The n-gram order, unless the config sets one.
PHONE_ORDER = 5  # The order of the model of phones, where phones are what is recognized.


def language_models(
    transcripts: Sequence[Sequence[str]],
    text: RunningText,
    lang: Lang,
    unit: str,
    order: int | None,
) -> dict[str, NgramLM]:
    """Train an n-gram model of `words` and one of `phones`, and return them by those names.

    Unless `order` is given, the model of phones has a higher order when they are the `unit`.
    """

    def pronounceable(words: Iterable[str]) -> list[str]:
        return [word for word in words if lang.entries(word) and not TAG.fullmatch(word)]

    lexicon = lang.lexicon
    known_phones = set(lang.phones)
    sentences = [*transcripts, *map(lexicon.tokenize, text.sentences)]
    listed = [lexicon.tokenize(line) for line in text.listed]
    unseen = [word for words in listed for word in words]
    if len(lexicon.entries) <= MAX_UNSEEN_WORDS:
        unseen.extend(lexicon.entries)
    phones = [
        [phone for phone in lexicon.phones_of(words) if phone in known_phones]
        for words in (*sentences, *listed)
    ]
    word_order = order or USUAL_ORDER
    phone_order = order or (PHONE_ORDER if unit == "phones" else USUAL_ORDER)
    return {
        "words": train_ngram([*map(pronounceable, sentences)], word_order, pronounceable(unseen)),
        "phones": train_ngram(phones, phone_order, lang.phones[2:]),
    }
