"""Delimited text, ARFF and xlsx files, as rows of text cells."""

import csv
import re
import zipfile
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from sslspeech.data.tables.numbers import is_number
from sslspeech.data.text import read_text, require_small_enough
from sslspeech.errors import InputError

DELIMITERS = ("\t", ";", ",", "|", " ")
SNIFFED_LINES = 200
QUOTED = re.compile(r' *"(?:[^"]|"")*" *')
FILE_NAME = re.compile(r".*\w\.(?:wav|flac|mp[34]|ogg|opus|m4a|sph|npy)", re.IGNORECASE)
TOO_WIDE = "more cells than the table has columns; is a delimiter in the text unquoted?"


class Row(NamedTuple):
    """A row's cells, and the line (or sheet row) on which it stands, from 1."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class CellGrid:
    """The non-empty rows of a file, with what its format says about them.

    Attributes:
        rows: Consumed once. Cells may have stray spaces.
        delimiter: None where the format has no delimiter to choose.
        names: Column names, where the format declares them apart from the rows.
    """

    rows: Iterator[Row]
    delimiter: str | None = None
    names: list[str] | None = None


def filled_width(cells: Sequence[str]) -> int:
    """Return the number of cells up to the last that is not blank."""
    return next((i + 1 for i in reversed(range(len(cells))) if cells[i].strip()), 0)


def read_grid(path: Path, encoding: str | None = None, known: Collection[str] = ()) -> CellGrid:
    """Open a table, recognizing its format by content. `known` are column names to expect."""
    if zipfile.is_zipfile(path):
        return CellGrid(_without_margin(_sheet_rows(path)))
    if path.suffix.lower() == ".xls" and path.read_bytes()[:4] == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an Excel 97 file; save it as xlsx or CSV")
    lines = read_text(path, encoding).split("\n")
    first = next((line for line in lines if line.strip() and not line.startswith("%")), "")
    if first.lstrip().lower().startswith("@relation"):
        return _arff_grid(path, lines)
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0]):  # Excel's own marker.
        lines[0] = ""
        delimiter = declared[1]
    else:
        delimiter = _delimiter_of_header(lines, known) or _sniff_delimiter(path, lines)
    if known:
        lines = list(_with_stray_quotes_escaped(lines, delimiter, known))
    return CellGrid(_without_margin(_split(path, lines, delimiter)), delimiter)


def _without_margin(rows: Iterator[Row]) -> Iterator[Row]:
    """Drop columns to the left of the table, which are blank in every row."""
    seen = []
    margin = 1 << 30
    for row in rows:
        seen.append(row)
        margin = min(margin, next(i for i, cell in enumerate(row.cells) if cell.strip()))
        if margin == 0:
            break
    yield from (Row(line, cells[margin:]) for line, cells in seen)
    yield from rows


def _split(path: Path, lines: list[str], delimiter: str, quote: str = '"') -> Iterator[Row]:
    spaced = delimiter == " "
    ended = ((line.replace("\t", " ").strip() if spaced else line) + "\n" for line in lines)
    reader = csv.reader(ended, delimiter=delimiter, quotechar=quote, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            if reader.line_num == len(lines) > line and cells and cells[-1].count("\n") > 1:
                raise csv.Error("a quotation mark is never closed")
            if any(map(str.strip, cells)):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}, line {line}: {error}") from None


def _with_stray_quotes_escaped(
    lines: list[str], delimiter: str, known: Collection[str]
) -> Iterator[str]:
    """Yield the lines, with any quotation mark that would swallow cells or rows made plain text.

    Only the lines under a header with a `known` name are changed.
    """

    def is_row(line: str) -> bool:
        cells = line.split(delimiter)
        names_a_file = any(FILE_NAME.fullmatch(cell.strip(' "')) for cell in cells)
        return len(cells) >= width if delimiter == "\t" and not names_a_file else names_a_file

    mark = re.escape(delimiter)
    cell = rf'(?: *"(?:[^"]|"")*"(?!")[^{mark}]*|(?! *")[^{mark}]*)'
    closed = re.compile(rf"{cell}(?:{mark}{cell})*").fullmatch
    width = 0  # Of the header, once that is found.
    inside = False  # Whether a quoted cell goes on from the line before.
    for at, line in enumerate(lines):
        cells = line.split(delimiter)
        if not width:
            if any(x.strip(' "').lower() in known for x in cells):
                width = len(cells)
        elif inside:
            inside = not closed(f'"{line}')
        elif '"' in line:
            following = next((x for x in lines[at + 1 : at + 20] if x.strip()), None)
            is_stray = following is None or is_row(following)
            is_tabbed_row = delimiter == "\t" and len(cells) == width
            needs_escaping = is_tabbed_row if closed(line) else is_stray
            if needs_escaping:
                line = delimiter.join(x if QUOTED.fullmatch(x) else _quoted(x) for x in cells)
            else:
                inside = not closed(line)
        yield line


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'


def _delimiter_of_header(lines: list[str], known: Collection[str]) -> str | None:
    """Return the delimiter beside a known column name. Prose in the cells would mislead a count."""
    if not known:
        return None
    for line in lines[:SNIFFED_LINES]:
        for mark in DELIMITERS[:-1]:
            if any(cell.strip(' "').lower() in known for cell in line.split(mark)):
                return mark if mark in line else ","
    return None


def _sniff_delimiter(path: Path, lines: list[str]) -> str:
    """Return the delimiter that gives a regular table whose cells are most often numbers."""
    head = list(islice(filter(str.strip, lines), SNIFFED_LINES))
    regular = {}  # For each delimiter, how many rows have the same width.
    numeric = {}  # For each delimiter, the share of cells that are numbers.
    for delimiter in DELIMITERS:
        try:
            rows = [row.cells for row in _split(path, head, delimiter)]
        except InputError:
            rows = [line.split(delimiter) for line in head]
        # Rows that leave out a blank last cell are one narrower.
        widths = Counter(len(cells) for cells in rows if len(cells) > 1)
        regular[delimiter] = max((widths[w] + widths[w - 1] for w in list(widths)), default=0)
        filled = [cell for cells in rows[len(rows) // 2 :][-20:] for cell in cells if cell.strip()]
        numeric[delimiter] = sum(map(is_number, filled)) / max(1, len(filled))
    candidates = [mark for mark in DELIMITERS if regular[mark] >= 0.6 * max(regular.values())]
    return max(candidates, key=lambda mark: numeric[mark])


def _sheet_rows(path: Path) -> Iterator[Row]:
    """Yield the rows of the first sheet that has any."""
    import openpyxl

    require_small_enough(path)
    with path.open("rb") as stream:
        try:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        except Exception as error:  # openpyxl has no common base for its errors.
            raise InputError(f"{path} is not an xlsx workbook: {error}") from None
        for sheet in book.worksheets:
            sheet.reset_dimensions()
            has_rows = False
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                cells = ["" if value is None else str(value) for value in values]
                if any(map(str.strip, cells)):
                    has_rows = True
                    yield Row(line, cells)
            if has_rows:
                return


def _arff_grid(path: Path, lines: list[str]) -> CellGrid:
    names = []
    defaults = []
    for number, line in enumerate(lines, 1):
        attribute = re.match(r"""\s*@attribute\s+('[^']*'|"[^"]*"|[^\s{]+)\s*(.*)""", line, re.I)
        if attribute:
            names.append(attribute[1].strip("'\""))
            # A sparse row leaves out zeros, and the first value of a nominal attribute.
            nominal = re.match(r"\{([^,}]*)", attribute[2])
            defaults.append(nominal[1].strip(" '\"") if nominal else "0")
        elif line.strip().lower().startswith("@data"):
            body = [""] * number + ["" if x.lstrip().startswith("%") else x for x in lines[number:]]
            delimiter = "," if any("," in x for x in body[: number + SNIFFED_LINES]) else "\t"
            rows = _split(path, body, delimiter, quote="'")
            return CellGrid((_dense(path, row, defaults) for row in rows), ",", names)
    raise InputError(f"{path} is an ARFF file without a @data line")


def _dense(path: Path, row: Row, defaults: list[str]) -> Row:
    if not row.cells[0].lstrip().startswith("{"):
        return Row(row.line, [cell.strip().strip('"') for cell in row.cells])
    cells = list(defaults)
    for entry in filter(None, (cell.strip("{} ") for cell in row.cells)):
        index, _, value = entry.partition(" ")
        if not index.isdecimal() or int(index) >= len(cells):
            raise InputError(f"{path}, line {row.line}: {entry!r} is not an index and a value")
        cells[int(index)] = value.strip(" '\"")
    return Row(row.line, cells)
