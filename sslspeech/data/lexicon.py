"""Pronunciation lexicons, and turning a transcript into their words."""

import csv
import logging
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from sslspeech.data import tokenizer
from sslspeech.data.tables.numbers import parse_number
from sslspeech.data.text import read_text
from sslspeech.errors import InputError, name_some

log = logging.getLogger(__name__)

# The two phones that every model has, and what lexicons commonly call them.
SILENCE_PHONE, NOISE_PHONE = "<sil>", "<noise>"
SPECIAL_PHONES = {"sil": SILENCE_PHONE, "spn": NOISE_PHONE, "nsn": NOISE_PHONE}
WORD_HEADS = {"word", "words", "headword", "orthography", "spelling"}
PHONE_HEADS = {"phones", "phonemes", "pronunciation", "transcription", "ipa"}
HEADER_WITHIN = 20  # Lines.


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

    @classmethod
    def of_graphemes(cls, texts: Iterable[str]) -> "Lexicon":
        """The lexicon that spells out every word of `texts`."""
        empty = cls({}, spelled=True)
        found = sorted({word for text in texts for word in empty.tokenize(text)})
        return cls({w: empty.pronounce(w) for w in found if not tokenizer.TAG.fullmatch(w)}, True)

    @classmethod
    def of_phones(cls, phones: Iterable[str]) -> "Lexicon":
        """The lexicon in which each phone is a word."""
        return cls({phone: [Pronunciation((phone,))] for phone in phones})

    def stored(self) -> dict[str, Any]:
        """As JSON values, under the keys that a model folder has for them."""
        entries = {w: [[" ".join(x), p] for x, p in found] for w, found in self.entries.items()}
        return {"spelled": self.spelled, "lexicon": entries}

    @classmethod
    def from_stored(cls, settings: Mapping[str, Any]) -> "Lexicon":
        """The inverse of `stored`."""
        entries = {
            word: [Pronunciation(tuple(phones.split(" ")), p) for phones, p in found]
            for word, found in settings["lexicon"].items()
        }
        return cls(entries, settings["spelled"])

    @cached_property
    def _by_folded_case(self) -> dict[str, str]:
        """Each word under its case-folded form; of words that differ only in case, the lowest."""
        return {word.casefold(): word for word in sorted(self.entries)}

    def find(self, word: str) -> str | None:
        """The lexicon's spelling of `word`: itself, or else the same in another case."""
        return word if word in self.entries else self._by_folded_case.get(word.casefold())

    def tokenize(self, text: str) -> list[str]:
        """The words of a transcript, in the lexicon's spelling where it has them.

        A form that the lexicon lists, such as `U.S.`, is kept whole. Otherwise punctuation goes,
        then quotation marks, then hyphens. Marks of silence are dropped.
        """
        tokens = []
        for chunk in tokenizer.chunks(text):
            if chunk.lower() in tokenizer.SILENCE_TAGS:
                continue
            for word in [chunk] if self.find(chunk) else tokenizer.without_punctuation(chunk):
                forms = [[word], [word.strip("'")], word.split("-")]
                known = next((f for f in forms if all(map(self.find, f))), None)
                if known and not (self.spelled and known is forms[2]):
                    tokens += [self.find(part) or part for part in known]
                else:
                    quoted = word[0] == word[-1] == "'"
                    tokens.append((word.strip("'") if quoted else word).lower())
        return tokens

    def pronounce(self, word: str) -> Sequence[Pronunciation]:
        """A token's pronunciations; none if it is unknown. A tag is a noise."""
        if word in self.entries:
            return self.entries[word]
        if tokenizer.TAG.fullmatch(word):
            return [Pronunciation((NOISE_PHONE,))]
        letters = tokenizer.graphemes(word) if self.spelled else []
        return [Pronunciation(tuple(letters))] if letters else []

    def renamed(self, rename: Callable[[str], str]) -> "Lexicon":
        """The same words, with each phone under another name."""
        entries = self.entries.items()
        return Lexicon(
            {w: [Pronunciation(tuple(map(rename, x)), p) for x, p in own] for w, own in entries}
        )

    def phones_of(self, tokens: Sequence[str]) -> list[str]:
        """The phones of the tokens' likeliest pronunciations, without silence or noise."""
        found = (max(x, key=lambda p: p.probability) for x in map(self.pronounce, tokens) if x)
        return [x for best in found for x in best.phones if x not in SPECIAL_PHONES.values()]


def read_lexicon(path: Path, encoding: str | None = None) -> Lexicon:
    """Read lines of `word [probability] phones`, as Kaldi, CMU, MFA or TIMIT write them."""
    lines: list[tuple[int, str, list[str]]] = []
    text = tokenizer.normalize(read_text(path, encoding))
    for number, line in enumerate(_with_tabs(path, text), 1):
        line = re.sub(r"^\s*(;|#(\s|#|$)|//).*|\s#\s.*", "", line).strip()
        word, _, rest = line.partition("\t") if "\t" in line else line.partition(" ")
        if slashed := re.fullmatch(r"\s*/(.+)/", rest):  # TIMIT: senses after ~, stress digits.
            word, rest = word.partition("~")[0], re.sub(r"(?<=[a-z])[12]\b", "", slashed[1])
        if line and not rest.split():
            raise InputError(f"{path}, line {number}: {line!r} has no pronunciation")
        if line:
            lines.append((number, re.sub(r"(?<=.)\(\d+\)$", "", word.strip()), rest.split()))
    if not lines:
        raise InputError(f"{path} holds no pronunciation")

    # A bare 1 is a probability only if the column holds nothing else; it could be a phone.
    column = all(len(fields) > 1 and 0 < _number(fields[0]) <= 1 for _, _, fields in lines)
    entries: dict[str, dict[tuple[str, ...], float]] = {}
    for number, word, fields in lines:
        probability = 1.0
        if column or _is_decimal(fields[0]):
            probability, fields = _number(fields[0]), fields[1:]
        while fields and _is_decimal(fields[0]):  # MFA's silence probabilities.
            fields = fields[1:]
        if not fields or not 0 < probability < math.inf:
            raise InputError(f"{path}, line {number}: expected `word [probability] phones`")
        phones = tuple(SPECIAL_PHONES.get(phone.lower(), phone) for phone in fields)
        if word.lower() not in tokenizer.SILENCE_TAGS:
            entries.setdefault(word.replace(" ", "_"), {})[phones] = probability

    folded = Counter(word.casefold() for word in entries)
    if twins := sorted(word for word in entries if folded[word.casefold()] > 1):
        log.warning("%s: case is kept for words that differ only in it: %s", path, name_some(twins))
    return Lexicon(
        {
            word: [Pronunciation(phones, p / max(found.values())) for phones, p in found.items()]
            for word, found in entries.items()
        }
    )


def _with_tabs(path: Path, text: str) -> list[str]:
    """The lines; if a spreadsheet saved them as CSV, with tabs between their cells instead."""
    lines = text.split("\n")
    for mark in ",;\t":
        if found := _under_a_header(path, lines, mark):
            return found
    for mark in ",;\t":
        saved = rf'"[^"]+"{mark}' if mark == "\t" else rf'("[^"]+"|[^\s{mark}]+){mark}'
        if all(re.match(saved, line) for line in lines if line.strip(f" {mark}")):
            return ["\t".join(_cells(line, mark)) for line in lines]
    return lines


def _under_a_header(path: Path, lines: list[str], mark: str) -> list[str] | None:
    """If a header names the columns: just those of the word, its probability and its phones."""
    for number, line in enumerate(lines[:HEADER_WITHIN], 1):
        names = [cell.strip(' "').lower() for cell in line.split(mark)]
        word, probability, phones = (
            [index for index, name in enumerate(names) if name in heads][:1]
            for heads in (WORD_HEADS, {"probability"}, PHONE_HEADS)
        )
        if word and phones:
            rows = (_cells(x, mark) + [""] * len(names) for x in lines[number:])
            chosen = [[cells[i].strip() for i in word + probability + phones] for cells in rows]
            if blank := [n for n, x in enumerate(chosen, number + 1) if any(x) and not x[0]]:
                raise InputError(f"{path}, line {blank[0]}: the word is missing")
            return [""] * number + ["\t".join(cells) for cells in chosen]
    return None


def _cells(line: str, mark: str) -> list[str]:
    return next(csv.reader([line], delimiter=mark, skipinitialspace=True), [])


def _number(field: str) -> float:
    return parse_number(field.replace(",", "."), ".")


def _is_decimal(field: str) -> bool:
    return bool(re.fullmatch(r"\d*[.,]\d+(e-?\d+)?|\d+e-\d+", field))
