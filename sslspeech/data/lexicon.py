"""Pronunciation lexicons, and turning a transcript into their words."""

import logging
import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from sslspeech.data.formats.lexicon_lines import read_lexicon_lines
from sslspeech.data.text import read_text
from sslspeech.data.tokenizer import (
    PROSODY_MARKS,
    SILENCE_TAGS,
    TAG,
    Span,
    Token,
    Tokenizer,
    is_numeral,
    loosely,
    normalize,
    without_invisible,
)
from sslspeech.data.word_matching import first_version_words, listed_words
from sslspeech.errors import name_some

log = logging.getLogger(__name__)

# The two phones that every model has, and what lexicons commonly call them.
SILENCE_PHONE = "<sil>"
NOISE_PHONE = "<noise>"
SPECIAL_PHONES = {"sil": SILENCE_PHONE, "spn": NOISE_PHONE, "nsn": NOISE_PHONE}
NEEDS_LEXICON = "a script with so many letters needs data.lexicon, which gives their sounds"
LONGEST_PHRASE = 8  # Words.
# For lexicons whose words are phones or units, which no spelling applies to.
PLAIN_TOKENIZER = Tokenizer(version=1)
TOKENIZER_KEY = "text_tokenizer"  # In a model folder; without it, the tokenizer is the plain one.


class Pronunciation(NamedTuple):
    """Phones, and how likely they are beside the word's other pronunciations."""

    phones: tuple[str, ...]
    probability: float = 1.0


@dataclass(frozen=True)
class Lexicon:
    """Words and their pronunciations.

    Attributes:
        spelled: Any other word is pronounced as its letters.
    """

    entries: Mapping[str, Sequence[Pronunciation]]
    spelled: bool = False
    tokenizer: Tokenizer = field(default_factory=Tokenizer)

    @classmethod
    def of_graphemes(cls, texts: Iterable[str], tokenizer: Tokenizer | None = None) -> "Lexicon":
        """Return the lexicon that spells out every word of `texts`."""
        texts = list(texts)
        empty = cls({}, True, tokenizer or Tokenizer().fitted(texts))
        words = sorted({w for text in texts for w in empty.tokenize(text) if not TAG.fullmatch(w)})
        if numbers := [word for word in words if empty.is_unspelled_number(word)]:
            listed = name_some(numbers, 20)
            log.warning("digits do not tell how a number is spoken; write out %s", listed)
            words = sorted(set(words) - set(numbers))
        return replace(empty, entries={word: empty.pronounce(word) for word in words})

    @classmethod
    def of_phones(cls, phones: Iterable[str]) -> "Lexicon":
        """Return the lexicon in which each phone is a word."""
        return cls({x: [Pronunciation((x,))] for x in phones}, tokenizer=PLAIN_TOKENIZER)

    def fitted(self, texts: Iterable[str], letters: str | None = None) -> "Lexicon":
        """Return a copy whose tokenizer has learned which marks `texts` use as letters.

        If `letters` is given, it names those marks instead.
        """
        tokenizer = self.tokenizer.fitted(texts)
        named = tokenizer if letters is None else replace(tokenizer, letters=letters)
        return replace(self, tokenizer=named)

    def extended(self, other: "Lexicon") -> "Lexicon":
        """Return a copy with `other`'s entries too, which replace those of the same words."""
        added = {self.find(word) or word: variants for word, variants in other.entries.items()}
        phrases = tuple(sorted({*self.tokenizer.phrases, *other.tokenizer.phrases}))
        tokenizer = replace(self.tokenizer, phrases=phrases)
        return replace(self, entries={**self.entries, **added}, tokenizer=tokenizer)

    def stored(self) -> dict[str, Any]:
        """Return the lexicon as JSON values, under the keys that a model folder has for them."""
        entries = {
            word: [[" ".join(phones), probability] for phones, probability in variants]
            for word, variants in self.entries.items()
        }
        settings: dict[str, Any] = {"spelled": self.spelled, "lexicon": entries}
        if self.tokenizer != PLAIN_TOKENIZER:
            settings[TOKENIZER_KEY] = self.tokenizer.stored()
        return settings

    @classmethod
    def from_stored(cls, settings: Mapping[str, Any]) -> "Lexicon":
        """Rebuild a lexicon from what `stored` returned."""
        entries = {
            word: [Pronunciation(tuple(phones.split(" ")), p) for phones, p in variants]
            for word, variants in settings["lexicon"].items()
        }
        stored = settings.get(TOKENIZER_KEY)
        tokenizer = Tokenizer.from_stored(stored) if stored else PLAIN_TOKENIZER
        return cls(entries, settings["spelled"], tokenizer)

    def _key(self, word: str) -> str:
        return word.casefold() if self.tokenizer.version == 1 or self.spelled else loosely(word)

    @cached_property
    def _by_key(self) -> dict[str, str]:
        """The words by their keys. Of those that differ only in case, the lowest-case one wins."""
        words = sorted(self.entries)
        lowered = {self._key(self.tokenizer.lower(word)): word for word in words}
        return {self._key(word): word for word in words} | lowered

    @cached_property
    def _phrases(self) -> set[str]:
        return set(map(self._key, self.tokenizer.phrases))

    def find(self, word: str) -> str | None:
        """Return the lexicon's spelling of `word`: itself, the same in another case, or None."""
        word = unicodedata.normalize("NFC", word)
        if word in self.entries:
            return word
        by_key = self._by_key
        listed = by_key.get(self._key(self.tokenizer.lower(word)))
        if not (self.spelled and self.tokenizer.dotless):  # There, `Ilık` must not become `ilık`.
            listed = listed or by_key.get(self._key(word))
        # The first tokenizer leaves direction marks in, which must not hide a listed word.
        return listed or (None if word.isascii() else by_key.get(self._key(normalize(word))))

    def tokenize(self, text: str) -> list[str]:
        """Return the words of a transcript, in the lexicon's spelling where it has them."""
        return [sys.intern(token.word) for token in self.tokens(text)]  # One copy of each word.

    def spoken_words(self, text: str) -> list[str]:
        """Return the words of a transcript as they are scored: in lower case, and without tags."""
        return [word.lower() for word in self.tokenize(text) if not TAG.fullmatch(word)]

    def tokens(self, text: str) -> list[Token]:
        """Return a transcript's words, each with its place there. Marks of silence are dropped."""
        tokens = []
        for chunk, places in self.tokenizer.chunks(text):
            for first, last in self._words(chunk):
                part = chunk[first:last]
                word = self.find(part) or self.tokenizer.lower(part)
                if part and not without_invisible(part) and word not in self.entries:
                    continue
                if part:
                    start, end = places[first], places[last - 1] + 1
                else:
                    start = end = places[0]
                tokens.append(Token(word, without_invisible(text[start:end]), start, end))
        return self._with_phrases(text, tokens) if self._phrases else tokens

    def _words(self, chunk: str) -> list[Span]:
        if self.tokenizer.version == 1:
            return first_version_words(chunk, self.find, self.spelled)
        if self.entries and not self.spelled:
            return listed_words(chunk, self.tokenizer, self.find)
        return [(0, len(chunk))] if self.find(chunk) else self.tokenizer.words(chunk)

    def _with_phrases(self, text: str, tokens: list[Token]) -> list[Token]:
        """Join the words that an entry of several spells, the longest first."""
        joined = []
        at = 0
        while at < len(tokens):
            token = tokens[at]
            start = token.start
            count = 1
            for size, last in enumerate(tokens[at + 1 : at + LONGEST_PHRASE], 2):
                written = " ".join(without_invisible(text[start : last.end]).split())
                phrase = normalize(written).replace(" ", "_")
                if self._key(phrase) in self._phrases:
                    token = Token(self.find(phrase) or phrase, written, start, last.end)
                    count = size
            joined.append(token)
            at += count
        return joined

    def is_unspelled_number(self, word: str) -> bool:
        """Return whether `word` is a number that no entry pronounces."""
        return is_numeral(word) and not self.pronounce(word)

    def pronounce(self, word: str) -> Sequence[Pronunciation]:
        """Return a word's pronunciations, or none if it is unknown. An unlisted tag is a noise."""
        if word in self.entries:
            return self.entries[word]
        if TAG.fullmatch(word):
            return [Pronunciation((NOISE_PHONE,))]
        letters = self.tokenizer.spell(word) if self.spelled else []
        return [Pronunciation(tuple(letters))] if letters else []

    @property
    def is_graphemic(self) -> bool:
        """Whether each word's phones are its letters, so that new words could be spelled too."""
        words = (word for word in self.entries if not TAG.fullmatch(word))
        spell = self.tokenizer.spell
        return all(list(x.phones) == spell(word) for word in words for x in self.entries[word])

    def renamed(self, rename: Callable[[str], str]) -> "Lexicon":
        """Return a lexicon of the same words, with each phone under the name `rename` gives it."""
        entries = {
            word: [Pronunciation(tuple(map(rename, phones)), p) for phones, p in variants]
            for word, variants in self.entries.items()
        }
        return Lexicon(entries, tokenizer=self.tokenizer)

    def phones_of(self, tokens: Sequence[str]) -> list[str]:
        """Return the phones of the tokens' likeliest pronunciations, without silence or noise."""
        phones = []
        for variants in map(self.pronounce, tokens):
            if variants:
                best = max(variants, key=lambda variant: variant.probability)
                phones += [phone for phone in best.phones if phone not in SPECIAL_PHONES.values()]
        return phones


def read_lexicon(path: Path, encoding: str | None = None) -> Lexicon:
    """Read lines of `word [probability] phones`, as Kaldi, CMU, MFA or TIMIT write them."""
    entries: dict[str, dict[tuple[str, ...], float]] = {}
    phrases = set()
    for line in read_lexicon_lines(path, normalize(read_text(path, encoding))):
        parts = re.sub(r"(?<=.)\(\d+\)$", "", line.word).split()
        phones = tuple(SPECIAL_PHONES.get(phone.lower(), phone) for phone in line.fields)
        if (word := "_".join(parts)).lower() not in SILENCE_TAGS:
            entries.setdefault(word, {})[phones] = line.probability
            if len(parts) > 1:
                phrases.add(word)

    folded = Counter(word.casefold() for word in entries)
    if twins := sorted(word for word in entries if folded[word.casefold()] > 1):
        log.warning("%s: case is kept for words that differ only in it: %s", path, name_some(twins))
    marks = "".join(mark for mark in PROSODY_MARKS if any(mark in word for word in entries))
    return Lexicon(
        {
            word: [
                Pronunciation(phones, p / max(variants.values())) for phones, p in variants.items()
            ]
            for word, variants in entries.items()
        },
        tokenizer=Tokenizer(letters=marks, phrases=tuple(sorted(phrases))).fitted(entries),
    )
