"""Telling which part of each line of a lexicon is the word, its probability and its phones."""

import csv
import logging
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from sslspeech.data.tables.numbers import parse_number
from sslspeech.data.tokenizer import TAG
from sslspeech.errors import InputError, name_some

log = logging.getLogger(__name__)

WORD_HEADS = {"word", "words", "headword", "orthography", "spelling"}
PHONE_HEADS = {"phones", "phonemes", "pronunciation", "transcription", "ipa"}
HEADER_WITHIN = 20  # Lines.
ADVICE = "a first line of `word<TAB>phones` names the columns"
DECIMAL = re.compile(r"\d*[.,]\d+(e-?\d+)?|\d+e-\d+")
# Four letters with a vowel and a consonant, or of a script that phones are not written in.
WORDLIKE = re.compile(
    r"\W*(?![iuvy]?[aeio]ng$)((?=.*[aeiouyà-å])(?=.*[b-df-hj-np-tv-xz])[a-zà-åç-ïñ-öù-ÿ]{4,}"
    r"|[\u0400-\u06ff]{4,})\W*",
    re.IGNORECASE,
)
SHORT_WORD = re.compile(r"[b-df-hj-np-tv-z][aeiou][a-z]|[\u4e00-\u9fff]+|\(.+|.+\)")


@dataclass
class LexiconLine:
    """A line's word, and the fields of each column after it. In the end those are the phones."""

    number: int
    word: str
    columns: list[list[str]]
    tabbed: bool
    probability: float = 1.0

    @property
    def fields(self) -> list[str]:
        """The fields of all the columns after the word."""
        return [field for column in self.columns for field in column]

    @property
    def is_noise(self) -> bool:
        """Whether the line's word is a tag, whose phone may have any name."""
        return bool(TAG.fullmatch(self.word)) or self.word.startswith("!")


def read_lexicon_lines(path: Path, text: str) -> list[LexiconLine]:
    """Return a lexicon's entries. What its layout leaves in doubt is warned of, or refused."""
    named = next(filter(None, (_under_a_header(path, text, mark) for mark in ",;\t")), None)
    lines = _divide(named or _with_tabs(text.split("\n")))
    if not named:
        _unswap(path, lines)
        lines = _without_title(path, lines)
    for line in lines:
        if not line.fields:
            raise InputError(f"{path}, line {line.number}: {line.word!r} has no pronunciation")
    if not lines:
        raise InputError(f"{path} holds no pronunciation")
    _take_probabilities(path, lines, bool(named))
    if named:
        return lines
    _keep_phone_column(path, lines)
    return _without_prose(path, lines)


def _divide(texts: list[str]) -> list[LexiconLine]:
    """Divide each line into its word and its columns.

    Columns are divided by tabs or, if most lines follow their word with them, by two spaces.
    """
    texts = [re.sub(r"^\s*(;|#(\s|#|$)|//).*|\s#\s.*", "", text).strip() for text in texts]
    wide = 2 * sum(bool(re.match(r"\S+  ", x)) for x in texts) >= sum(map(bool, texts))
    lines = []
    for number, text in enumerate(texts, 1):
        if "\t" in text:
            divider = r"\s*\t\s*"
        elif wide:
            divider = r"\s{2,}"
        else:
            divider = r"\n"  # It is in no line, so the line is one cell.
        cells = re.split(divider, text)
        word, *rest = cells if len(cells) > 1 else text.split(None, 1) or [""]
        if slashed := re.fullmatch(r"/(.+)/", " ".join(rest)):  # TIMIT marks senses and stress.
            word = word.partition("~")[0]
            rest = [re.sub(r"(?<=[a-z])[12]\b", "", slashed[1])]
        head, _, last = word.rpartition(" ")
        if head and DECIMAL.fullmatch(last):
            word = head.strip()
            rest = [last, *rest]
        if len(" ".join(rest).split()) > 1:  # HTK's output symbol.
            rest[0] = re.sub(r"^\[\S*\](?!\S)", "", rest[0])
        if text:
            columns = [cell.split() for cell in rest if cell.strip()]
            lines.append(LexiconLine(number, word, columns, "\t" in text))
    return lines


def _unswap(path: Path, lines: list[LexiconLine]) -> None:
    """Put the word first in each line, if most lines start with their phones."""
    swapped = [x for x in lines if len(x.fields) == 1 and len(x.fields[0]) > 1 and " " in x.word]
    if 2 * len(swapped) > len(lines):
        log.warning("%s, line %d: the phones are read before the word", path, swapped[0].number)
        for line in (x for x in lines if x.fields):
            line.word, line.columns = " ".join(line.columns[0]), [line.word.split()]


def _without_title(path: Path, lines: list[LexiconLine]) -> list[LexiconLine]:
    """Leave out first lines that have no tab where all others do, and few of their phones."""
    first = next((at for at, line in enumerate(lines[:HEADER_WITHIN]) if line.tabbed), 0)
    if not first or not all(line.tabbed for line in lines[first:]):
        return lines
    phones = {field for line in lines[first:] for field in line.fields}
    titles = [
        line
        for line in lines[:first]
        if not line.is_noise
        and 2 * sum(x in phones or len(x) == 1 for x in line.fields) <= len(line.fields)
    ]
    for line in titles:
        log.warning("%s, line %d is taken for a title: it has no tab or phones", path, line.number)
    return [line for line in lines[:first] if line not in titles] + lines[first:]


def _take_probabilities(path: Path, lines: list[LexiconLine], named: bool) -> None:
    """Move each line's probability out of its columns.

    A decimal is a probability. A bare 1 could also be a phone, which the layout decides.
    """
    if all(re.search(r" 1$", x.word) or DECIMAL.fullmatch(x.fields[0]) for x in lines):
        for line in (x for x in lines if not DECIMAL.fullmatch(x.fields[0])):
            line.word = line.word[:-2].strip()
            line.columns = [["1"], *line.columns]
    ones = [line for line in lines if line.fields[0] == "1" and len(line.fields) > 1]
    decimals = sum(bool(DECIMAL.fullmatch(line.fields[0])) for line in lines)
    grouped = any(len(column) > 1 for line in lines for column in line.columns)
    everywhere = len(ones) + decimals == len(lines)
    apart = all(len(line.columns[0]) == 1 for line in ones)
    if (apart and grouped) or (everywhere and (decimals or "lexiconp" in path.name)):
        weighted = True
    else:
        is_phone = any("1" in line.fields[1:] for line in lines)
        weighted = not is_phone and (decimals > 0 or (everywhere and not lines[0].tabbed))
        if ones and (weighted or everywhere) and not named:
            meaning = "a probability" if weighted else "a phone"
            where = f"{path}, line {ones[0].number}"
            log.warning("%s: 1 is read as %s; a probability is clearer as 1.0", where, meaning)
    for line in lines:
        starts_with_one = weighted and line.fields[0] == "1" and len(line.fields) > 1
        leading = 1 if starts_with_one else 0
        while leading < len(line.fields) and DECIMAL.fullmatch(line.fields[leading]):
            leading += 1  # MFA adds probabilities of silence.
        if leading:
            line.probability = parse_number(line.fields[0].replace(",", "."), ".")
        for _ in range(leading):
            line.columns = [x for x in (line.columns[0][1:], *line.columns[1:]) if x]
        if not line.columns or not 0 < line.probability < math.inf:
            raise InputError(f"{path}, line {line.number}: expected `word [probability] phones`")


def _keep_phone_column(path: Path, lines: list[LexiconLine]) -> None:
    """Leave out columns of glosses, word classes or counts, unless each phone has a column."""
    several = [line for line in lines if len(line.columns) > 1]
    if not any(len(column) > 1 for line in several for column in line.columns):
        return
    short_fields = Counter[int]()
    for line in lines:
        for at, column in enumerate(line.columns):
            short_fields[at] += sum(len(field) <= 3 for field in column)
    chosen = short_fields.most_common(1)[0][0]
    phones = {x for line in lines for x in line.columns[min(chosen, len(line.columns) - 1)]}
    others = [column for line in several for at, column in enumerate(line.columns) if at != chosen]
    where = f"{path}, line {several[0].number}"
    is_like_phone = (
        field in phones or (len(field) == 1 and len(column) > 1)
        for column in others
        for field in column
    )
    if fmean(is_like_phone) > 0.5:
        if several[0].tabbed:
            raise InputError(f"{where}: more than one column could be the phones; {ADVICE}")
        return  # Stray spaces among the phones.
    log.warning("%s: only column %d after the word is read as phones", where, chosen + 1)
    for line in several:
        line.columns = [line.columns[min(chosen, len(line.columns) - 1)]]


def _without_prose(path: Path, lines: list[LexiconLine]) -> list[LexiconLine]:
    """Leave out lines with a word among their phones: titles, glosses and untabbed phrases."""
    uses = Counter(field for line in lines for field in set(line.fields))
    if fmean(len(field) <= 3 for field in uses.elements()) < 0.6:  # They are syllables or words.
        if all(len(line.fields) == 1 for line in lines):
            log.warning("%s: each word has a single phone; put spaces between phones", path)
        return lines
    rare = [field for field, count in uses.items() if count <= 2]
    words = set(filter(WORDLIKE.fullmatch, rare))
    if fmean(len(field) == 1 for field in uses.elements()) >= 0.75:
        words |= set(filter(SHORT_WORD.fullmatch, rare))
    prose = {x.number: x for x in lines if not (x.is_noise or words.isdisjoint(x.fields))}
    if prose:
        word = next(x for x in prose[min(prose)].fields if x in words)
        problem = f"{path}, line {name_some(prose)}: {word!r} looks like a word, not a phone"
        if len(prose) > max(1, len(lines) / 10):
            raise InputError(f"{problem}; put tabs around the phones, and {ADVICE}")
        log.warning("%s, so the line is left out; %s", problem, ADVICE)
    return [line for line in lines if line.number not in prose]


def _with_tabs(lines: list[str]) -> list[str]:
    """Return the lines with tabs between their cells, if a spreadsheet saved them as CSV."""
    for mark in ",;\t":
        saved = rf'"[^"]+"{mark}' if mark == "\t" else rf'("[^"]+"|[^\s{mark}]+){mark}'
        filled = [line for line in lines if line.strip(f" {mark}")]
        others = [line for line in filled if not re.match(saved, line)]
        # A title or a phrase may have spaces before its first mark.
        if not others or (3 * len(others) <= len(filled) and all(mark in x for x in filled[1:])):
            return ["\t".join(_cells(line, mark)) for line in lines]
    return lines


def _under_a_header(path: Path, text: str, mark: str) -> list[str] | None:
    """Return lines of only the word, its probability and its phones, if a header names those."""
    lines = text.split("\n")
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
