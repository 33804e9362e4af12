"""Lists of utterances without a header, whose columns are told by what they hold.

Speech synthesizers take them with bars, as `path|text|speaker`; FLEURS and OpenSLR have tabs.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from sslspeech.data.audio import is_audio
from sslspeech.data.formats.json_lines import Record
from sslspeech.data.tables.cells import QUOTED, SNIFFED_LINES, TOO_WIDE
from sslspeech.data.tokenizer import UNSPACED
from sslspeech.errors import InputError, name_some

# The sentence's number, the file, the raw and the normalized text, its letters, samples, gender.
FLEURS_WIDTH = 7
FLEURS_GENDER = re.compile("MALE|FEMALE|OTHER", re.IGNORECASE)
FLEURS_FIELDS = {"audio": [1], "text": [3, 2], "gender": [6]}
WORD = re.compile(rf"[{UNSPACED}]|[^\s{UNSPACED}]+")
SPELLED_OUT = re.compile(r"(\S{1,3} )+\|")  # Letters with bars between words, as fairseq has them.
NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?")
CODE = re.compile(r"[\w.-]*[\d_][\w.-]*", re.ASCII)
GENDER = re.compile(r"f|m|female|male", re.IGNORECASE)
LANGUAGE = re.compile(r"[a-z]{2}([-_][a-z]{2,4})?", re.IGNORECASE)
# The words that a cell has on average: more than any name; than a name that stands once; and than
# one that recurs.
SENTENCE_WORDS = 4.5
PHRASE_WORDS = 1.5
REPEATED_PHRASE_WORDS = 3.0
SHARED_WORDS = 0.6  # Of a text's words, that the same text as it is spoken has too.
LEAST_LENGTH = 0.3  # Of a text with digits, beside the same text with its numbers written out.
RIVAL_SHARE = 0.4  # Of the likeliest transcript's words, from which another column could be it.
ADVICE = "add a header that names the columns, with names such as"


class HeadlessTable(NamedTuple):
    """A list's rows under the names of their fields, and which column was read as what."""

    records: list[Record]
    reading: str


@dataclass(frozen=True, eq=False)
class Column:
    """A column's number, from 0, and its cells."""

    number: int
    cells: Sequence[str]

    def __str__(self) -> str:
        return f"{self.number + 1} ({next(iter(self.values), '')[:30]!r})"

    @cached_property
    def values(self) -> Counter[str]:
        """How often each value stands in a cell that is not blank."""
        return Counter(filter(None, self.cells))

    @cached_property
    def words(self) -> int:
        """The number of words in the distinct values."""
        return sum(len(WORD.findall(value)) for value in self.values)

    @property
    def repeats(self) -> bool:
        """Whether the values stand in two cells or more, on average."""
        return 2 * len(self.values) <= self.values.total()

    @property
    def holds_phrases(self) -> bool:
        """Whether the values have more words than names have, and are not capitalized like them."""
        least = REPEATED_PHRASE_WORDS if self.repeats else PHRASE_WORDS
        return self.words >= least * len(self.values) and not all(map(str.istitle, self.values))

    def is_all(self, pattern: re.Pattern[str]) -> bool:
        """Return whether there are values, and each one matches."""
        return bool(self.values) and all(map(pattern.fullmatch, self.values))

    def is_written_out_in(self, later: "Column") -> bool:
        """Return whether a later column has the same texts, but for numbers and punctuation."""
        kept = []
        written = spoken = 0
        for ours, theirs in zip(self.cells, later.cells, strict=True):
            if ours and theirs:
                words, later_words = _plain_words(ours), _plain_words(theirs)
                kept += [word in later_words for word in words if not CODE.fullmatch(word)]
                written += len(words)
                spoken += len(later_words)
        is_as_long = written >= LEAST_LENGTH * spoken and not self.is_all(CODE)
        return is_as_long and fmean(kept or [True]) >= SHARED_WORDS


def headless_table(path: Path, text: str) -> HeadlessTable | None:
    """Read a list whose cells are divided by tabs or bars, or return None if `text` is none.

    Raises:
        InputError: If several columns could each be the transcript, or could be times.
    """
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip()}
    head = list(lines.values())[:SNIFFED_LINES]
    marks = (mark for mark in "\t|" if 2 * sum(mark in line.strip() for line in head) > len(head))
    if (mark := next(marks, None)) is None:
        return None
    rows = _rows(lines, mark)
    widths = Counter(len(cells) for cells in rows.values() if len(cells) > 1)
    if not widths:
        return None
    width = max(widths, key=lambda width: (widths[width], width))
    regular = [
        (row + [""] * width)[:width]
        for row in rows.values()
        if len(row) > 1 and not any(row[width:])
    ]
    columns = [Column(number, cells) for number, cells in enumerate(zip(*regular, strict=True))]
    fields = FLEURS_FIELDS if _is_fleurs(columns) else _fields(path, columns)

    records: list[Record] = []
    for number, cells in rows.items():
        record = {"speaker": path.parent.name} if mark == "|" else {}  # As LJSpeech has one voice.
        for field, numbers in fields.items():
            record[field] = next((cells[n] for n in numbers if n < len(cells) and cells[n]), "")
        if any(cells[width:]):
            record[TOO_WIDE] = ""
        records.append((f"{path}, line {number}", record))
    reading = [f"column {numbers[0] + 1} is the {field}" for field, numbers in fields.items()]
    read = {number for numbers in fields.values() for number in numbers}
    if unread := [column for column in columns if column.values and column.number not in read]:
        reading.append(f"not read: {name_some(unread)}")
    return HeadlessTable(records, "; ".join(reading))


def _rows(lines: Mapping[int, str], mark: str) -> dict[int, list[str]]:
    """Return the cells of each numbered line, but for blank rows and a title above the rest."""
    rows: dict[int, list[str]] = {}
    for number, line in lines.items():
        cells = [_unquoted(cell.strip()) for cell in line.split(mark)]
        is_title = not rows and len(cells) == 1 and not is_audio(Path(cells[0]))
        if any(cells) and not is_title:
            rows[number] = cells
    return rows


def _unquoted(cell: str) -> str:
    """Return a cell without the marks of a spreadsheet that quoted all of it. Others are text."""
    return cell[1:-1].replace('""', '"') if QUOTED.fullmatch(cell) else cell


def _is_fleurs(columns: Sequence[Column]) -> bool:
    if sum(bool(column.values) for column in columns) != FLEURS_WIDTH:
        return False
    return _names_audio(columns[1]) and columns[FLEURS_WIDTH - 1].is_all(FLEURS_GENDER)


def _fields(path: Path, columns: Sequence[Column]) -> Mapping[str, list[int]]:
    """Return the columns of each field. A row takes the first of them that it has filled in."""
    filled = [column for column in columns if column.values] or columns
    audio = next((column for column in filled if _names_audio(column)), filled[0])
    others = [column for column in columns[filled[0].number :] if column is not audio]
    _refuse_times(path, audio, others)
    texts = _transcripts(path, others)
    others = [column for column in others if column.values and column not in texts]
    fields = {"audio": [audio], "text": texts}
    fields["gender"] = [column for column in others if column.is_all(GENDER)][:1]
    fields["speaker"] = _speakers([column for column in others if column not in fields["gender"]])
    return {field: [x.number for x in chosen] for field, chosen in fields.items() if chosen}


def _names_audio(column: Column) -> bool:
    return fmean(is_audio(Path(value)) for value in column.values or [""]) > 0.5


def _transcripts(path: Path, columns: Sequence[Column]) -> list[Column]:
    """Return the columns that hold the transcript, with the one that writes numbers out first."""
    filled = [x for x in columns if x.values and not x.is_all(SPELLED_OUT)]
    sentences = [x for x in filled if x.words >= SENTENCE_WORDS * len(x.values)]
    worded = [x for x in filled if not x.is_all(NUMBER)] or filled
    if any(x.words > len(x.values) for x in worded):  # Beside phrases, a code is no transcript.
        worded = [x for x in worded if not x.is_all(CODE)]
    if not (candidates := sentences or worded):
        return []
    best = max(candidates, key=lambda column: column.words)
    if best.holds_phrases:
        candidates = [x for x in candidates if x.words > len(x.values)]
    # A few words that are said again and again look like speakers' names.
    is_like_names = not sentences and best.repeats
    rivals = [
        x
        for x in candidates
        if x.words >= RIVAL_SHARE * best.words or (is_like_names and len(x.values) > 1)
    ]
    if is_like_names:  # The transcripts may yet have to be written.
        rivals += [x for x in columns if not x.values and x.number < best.number]
    earlier = [x for x in worded if x.number < best.number and x.is_written_out_in(best)]
    later = [x for x in worded if x.number > best.number and best.is_written_out_in(x)]
    versions = [*earlier, best, *later]
    if any(x not in versions for x in rivals):
        raise InputError(
            f"{path}: the columns {' and '.join(map(str, rivals))} could each be the transcript; "
            f"{ADVICE} `audio`, `text` and `speaker`"
        )
    return versions[::-1]


def _refuse_times(path: Path, audio: Column, others: Sequence[Column]) -> None:
    """Refuse a list in which two columns could be a start and an end."""
    numbers = [column for column in others if column.is_all(NUMBER)]
    if len(audio.values) == audio.values.total():  # Then whole numbers are likelier ids or counts.
        numbers = [x for x in numbers if not all(map(str.isdigit, x.values))]
    if len(numbers) > 1:
        raise InputError(
            f"{path}: the columns {' and '.join(map(str, numbers))} could be times; "
            f"{ADVICE} `audio`, `start`, `end` and `text`"
        )


def _speakers(columns: Sequence[Column]) -> list[Column]:
    """Return the column that is likeliest to name the speakers, or none."""

    def may_name_speakers(column: Column) -> bool:
        if column.is_all(NUMBER):  # It may be a duration instead.
            is_small = all(len(value) < 3 for value in column.values)
            return all(map(str.isdigit, column.values)) and (column.repeats or is_small)
        return column.repeats or column.words < SENTENCE_WORDS * len(column.values)

    def rank(column: Column) -> tuple[bool, bool, int]:
        is_shared = 1 < len(column.values) < column.values.total()
        return not column.is_all(LANGUAGE), is_shared, len(column.values)

    return sorted(filter(may_name_speakers, columns), key=rank, reverse=True)[:1]


def _plain_words(text: str) -> list[str]:
    """Return the words in lower case and without punctuation."""
    return WORD.findall(re.sub(r"[^\w\s]", " ", text.lower()))
