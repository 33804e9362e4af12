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
    """Parse columns of times and text into tiers.

    Return None unless some row has two times, with decimals, in columns of their own.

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
    tiers: dict[str, list[Segment]] = {}
    omissions: list[str] = []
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
        seconds = (parse_clock(cells[at]) for at in times)
        end = next((time for time in seconds if time != start), start)
        others = [cell for at, cell in enumerate(cells) if cell and at not in times]
        if times == [0, 1, 2] and len(cells) == 3:  # The label is a number itself.
            others = cells[2:]
        elif times[0] and not cells[-1]:  # It is blank.
            others.append("")
        name = others[0] if len(others) > 1 else NAME
        label = others[-1] if others else ""
        if start != end:
            segment = checked_segment(f"{path}, line {number}", start, end, label)
            tiers.setdefault(name, []).append(segment)
        elif label:
            omissions.append(f"line {number} labels a point, not a stretch of time")
    return Annotation(
        [Tier(name, in_order(segments)) for name, segments in tiers.items()], (), omissions
    )


def _cells(line: str, mark: str) -> list[str]:
    is_quoted = (mark != "\t" or line.startswith('"')) and len(line) < LONGEST_LINE
    cells = next(csv.reader([line], delimiter=mark)) if is_quoted else line.split(mark)
    return [clean_name(cell) for cell in cells]


def _times(cells: list[str]) -> list[int]:
    """Return the positions of the cells with times. Of the first two, one may be a whole number."""
    positions = [at for at, cell in enumerate(cells) if TIME.fullmatch(cell)]
    if positions in ([0], [1]) and len(cells) > 2 and cells[1 - positions[0]].isdecimal():
        return [0, 1]
    return positions
