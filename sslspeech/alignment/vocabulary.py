"""The pronunciations that an alignment uses: the model's, the user's, and guessed ones."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from sslspeech.data.corpus import Corpus
from sslspeech.data.lexicon import NOISE_PHONE, Lexicon, read_lexicon
from sslspeech.data.nearest_letter import nearest_phones
from sslspeech.data.text import read_text
from sslspeech.data.tokenizer import Token, normalize
from sslspeech.errors import InputError, name_some
from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.g2p.guessing import Entries, guess_unknown, log_guesses

log = logging.getLogger(__name__)


class AlignmentLang(Lang):
    """A `Lang` that keeps every listed pronunciation, so that a tier can show its phones.

    The nearest of the model's phones time one that the model lacks, and noise if none is near.

    Args:
        spellings: How the user's lexicon writes each phone that reading it has normalized.
    """

    def __init__(
        self, lexicon: Lexicon, phones: Sequence[str], spellings: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(lexicon, phones)
        self.spellings = spellings or {}
        if lexicon.spelled and lexicon.tokenizer.version < 3:
            return  # These stored models take a word with an unseen letter as noise.
        known = self.phones[context.NOISE + 1 :]
        for phone in _phones_in(lexicon.entries) - set(phones):
            nearest = nearest_phones(phone, known, lexicon.tokenizer.sounds)
            self._stand_ins[phone] = nearest or (NOISE_PHONE,)

    def unseen_letters(self, words: Iterable[str]) -> list[str]:
        return sorted(set(self.lexicon.phones_of(list(set(words)))) - set(self.phones))


def with_lexicon(lang: Lang, path: Path | None, encoding: str | None) -> AlignmentLang:
    """Return `lang` with the entries of any lexicon at `path` in place of its own for those words.

    Raises:
        InputError: If every entry has a phone that `lang` lacks, and most of the phones are such.
    """
    if path is None:
        return AlignmentLang(lang.lexicon, lang.phones)
    added = read_lexicon(path, encoding)
    known = set(lang.phones)
    needed = _phones_in(added.entries)
    lacking = needed - known
    is_usable = any(known.issuperset(x.phones) for xs in added.entries.values() for x in xs)
    if not is_usable and 2 * len(lacking) > len(needed):
        problem = f"the model has no phone {name_some(sorted(lacking), 10)}"
        raise InputError(f"{path}: {problem}; it has {name_some(lang.phones[2:], 100)}")
    return AlignmentLang(lang.lexicon.extended(added), lang.phones, _spellings_in(path, encoding))


def lang_of_corpus(corpus: Corpus, path: Path | None) -> tuple[AlignmentLang, Entries]:
    """Return the `Lang` of just the phones that a corpus uses, and the guesses that it needed.

    The phones are those of the lexicon at `path` or, without one, the transcripts' letters.
    """
    if not (texts := [u.text for u in corpus.utterances if u.text]):
        raise corpus.nothing_usable("transcribed speech")
    listed = read_lexicon(path, corpus.encoding) if path else Lexicon.of_graphemes(texts)
    lexicon, guesses = _guessed(listed, texts)
    words = {word for text in texts for word in lexicon.tokenize(text)}
    phones = Lang.for_training(lexicon, words).phones
    spellings = _spellings_in(path, corpus.encoding) if path else {}
    return AlignmentLang(lexicon, phones, spellings), guesses


def _spellings_in(lexicon: Path, encoding: str | None) -> dict[str, str]:
    """Return how a lexicon's file writes its phones, such as IPA `ɡ` for `g`, by their names."""
    fields = read_text(lexicon, encoding).split()
    written = sorted(set(fields))
    return {normalize(field): field for field in written if field != normalize(field)}


def with_guesses(lang: AlignmentLang, texts: Iterable[str]) -> tuple[AlignmentLang, Entries]:
    """Return `lang` with a guess for each word of `texts` that it lacks, and those guesses."""
    lexicon, guesses = _guessed(lang.lexicon, texts)
    return AlignmentLang(lexicon, lang.phones, lang.spellings), guesses


def _guessed(lexicon: Lexicon, texts: Iterable[str]) -> tuple[Lexicon, Entries]:
    """Return `lexicon` with a guess for each word of `texts` that it lacks, and those guesses."""
    texts = list(texts)
    if not lexicon.spelled:  # Otherwise each letter is a phone, and none can be added.
        lexicon = lexicon.fitted(texts)
    words = (word for text in texts for word in lexicon.tokenize(text))
    guesses = guess_unknown(lexicon, words)
    log_guesses(guesses)
    return replace(lexicon, entries={**lexicon.entries, **guesses}), guesses


def own_phones(lang: Lang, token: Token, aligned: Sequence[int]) -> list[tuple[str, int]]:
    """Return the user's labels for a word's `aligned` phones, each with how many of them it covers.

    They are those of the word's pronunciation that was aligned, as the user writes it.
    """
    lexicon = lang.lexicon
    names = [lang.phones[phone] for phone in aligned]
    variants = lexicon.pronounce(lexicon.find(token.word) or token.word)
    for phones, _ in sorted(variants, key=lambda x: list(x.phones) != names):
        timed_by = [lang.stand_ins(phone) or (NOISE_PHONE,) for phone in phones]
        if [name for part in timed_by for name in part] == names:
            labels = _as_written(lang, token, phones)
            return list(zip(labels, map(len, timed_by), strict=True))
    return [(name, 1) for name in names]  # A word that has no pronunciation is a noise.


def _as_written(lang: Lang, token: Token, phones: Sequence[str]) -> list[str]:
    """Return a pronunciation in the characters of the transcript, or else of the lexicon."""
    tokenizer = lang.lexicon.tokenizer
    letters = tokenizer.spell(tokenizer.lower(token.written)) if lang.lexicon.spelled else []
    if list(map(normalize, letters)) == list(phones):
        return letters
    spellings = lang.spellings if isinstance(lang, AlignmentLang) else {}
    return [spellings.get(phone, phone) for phone in phones]


def _phones_in(entries: Entries) -> set[str]:
    return {phone for variants in entries.values() for x in variants for phone in x.phones}
