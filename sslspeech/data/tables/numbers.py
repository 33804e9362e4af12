"""Numbers as people and spreadsheets write them."""

import math
import re
from collections.abc import Iterable

# Spaces and apostrophes only ever group digits; Fortran writes its exponent with a D.
_PLAIN = str.maketrans(
    {"−": "-", "–": "-", "D": "e", "d": "e"} | dict.fromkeys("\xa0\u202f’'", " ")
)
_OTHER_MARK = {".": ",", ",": "."}
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([ {other}]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?", re.ASCII
    )
    for mark, other in _OTHER_MARK.items()
}


def parse_number(cell: str, decimal: str) -> float:
    """Read `cell` with `decimal` as its decimal mark; NaN if it is not such a number."""
    text = cell.strip().translate(_PLAIN)
    if not _PATTERNS[decimal].fullmatch(text):
        return math.nan
    try:
        return float(text.replace(" ", "").replace(_OTHER_MARK[decimal], "").replace(",", "."))
    except ValueError:
        return math.nan


def is_number(cell: str) -> bool:
    """Return whether `cell` is a number under either decimal mark."""
    return any(not math.isnan(parse_number(cell, mark)) for mark in ".,")


def detect_decimal(cells: Iterable[str], delimiter: str | None) -> str | None:
    """Return the decimal mark that most of `cells` need, or None if `1,234` could be either."""
    votes = {".": 0, ",": 0}
    unclear_commas = unclear_points = False
    for cell in cells:
        if "," not in cell and "." not in cell:
            continue
        readable = [mark for mark in ".," if not math.isnan(parse_number(cell, mark))]
        if len(readable) == 1:
            votes[readable[0]] += 1
        elif readable:
            unclear_commas = unclear_commas or "," in cell
            unclear_points = unclear_points or "." in cell
    if any(votes.values()):
        return max(votes, key=lambda mark: votes[mark])
    if not unclear_commas:
        return "."
    return "," if delimiter == ";" and not unclear_points else None


def parse_clock(text: str) -> float:
    """Return the seconds in `62.5`, `1:02,5` or `00:01:02.500`, or NaN for any other text."""
    parts = reversed(text.replace(",", ".").split(":", 2))
    return round(sum(parse_number(part, ".") * 60**power for power, part in enumerate(parts)), 7)
