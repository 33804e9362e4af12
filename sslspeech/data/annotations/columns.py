"""Columns of times and text, as Audacity, ELAN and Praat export them."""

import csv
import re
from pathlib import Path

from sslspeech.data.annotations.tiers import Annotation, Tier, checked_segment, in_order
from sslspeech.data.corpus import Segment
from sslspeech.data.tables.labels import clean_name
from sslspeech.data.tables.numbers import parse_clock
from sslspeech.errors import InputError

NAME = "labels"  # Of the tier, where no column names one.
TIME = re.compile(r"(?:\d{1,3}:){0,2}\d{1,6}[.,]\d+(?:[eE][-+]?\d\d?)?|\d{1,3}:\d\d:\d\d")
LONGEST_LINE = 100_000


def parse_columns(path: Path, text: str) -> Annotation | None:
    """None unless some row has two times, with decimals, in columns of their own.

    The text is the last other column. If there are more, the first names the tier or the speaker.
    """
    # Audacity starts a label's range of frequencies with a backslash.
    lines = {n: x for n, x in enumerate(text.split("\n"), 1) if x.strip()[:1] not in "\\#"}
    for mark in "\t;,":
        rows = {number: _cells(line, mark) for number, line in lines.items()}
        timed = [number for number, cells in rows.items() if len(_times(cells)) > 1]
        if timed and (mark == "\t" or 2 * len(timed) >= max(3, len(rows))):
            break
    else:
        return None
    tiers, omissions = dict[str, list[Segment]](), list[str]()
    for number, cells in rows.items():
        if len(times := _times(cells)) < 2:
            if number > timed[0] and any(cells):
                raise InputError(
                    f"{path}, line {number}: expected `start end label`, as on the others"
                )
            if number < timed[0] and times:  # Others are a title or a header.
                omissions.append(f"line {number} lacks a time")
            continue
        # ELAN may give each time in several forms, and then the duration.
        start = parse_clock(cells[times[0]])
        end = next((x for at in times if (x := parse_clock(cells[at])) != start), start)
        others = [x for at, x in enumerate(cells) if x and at not in times]
        if times == [0, 1, 2] and len(cells) == 3:  # The label is a number itself.
            others = cells[2:]
        elif times[0] and not cells[-1]:  # It is blank.
            others.append("")
        name, label = others[0] if len(others) > 1 else NAME, "".join(others[-1:])
        if start != end:
            segment = checked_segment(f"{path}, line {number}", start, end, label)
            tiers.setdefault(name, []).append(segment)
        elif label:
            omissions.append(f"line {number} labels a point, not a stretch of time")
    return Annotation([Tier(name, in_order(own)) for name, own in tiers.items()], (), omissions)


def _cells(line: str, mark: str) -> list[str]:
    is_quoted = (mark != "\t" or line.startswith('"')) and len(line) < LONGEST_LINE
    cells = next(csv.reader([line], delimiter=mark)) if is_quoted else line.split(mark)
    return [clean_name(cell) for cell in cells]


def _times(cells: list[str]) -> list[int]:
    """Where the times are. Of the first two cells, one may be a whole number."""
    found = [at for at, cell in enumerate(cells) if TIME.fullmatch(cell)]
    if found in ([0], [1]) and len(cells) > 2 and cells[1 - found[0]].isdecimal():
        return [0, 1]
    return found
