"""Readers of phone segmentations: TIMIT's `.phn`, Mboshi's alignments and Festival's `.lab`."""

from pathlib import Path

from sslspeech.data.annotations.tiers import checked_segment
from sslspeech.data.corpus import Segment
from sslspeech.data.tables.numbers import parse_number
from sslspeech.data.text import read_text
from sslspeech.errors import InputError

TIMIT_RATE = 16000


def read_phn(path: Path, encoding: str | None = None) -> tuple[Segment, ...]:
    """Read TIMIT's lines of `first-sample end-sample phone`, whose samples are at 16 kHz."""
    segments = []
    for number, line in enumerate(read_text(path, encoding).split("\n"), 1):
        if fields := line.split():
            if len(fields) != 3:
                raise InputError(f"{path}, line {number}: expected `start end phone`: {line!r}")
            start, end = (parse_number(field, ".") / TIMIT_RATE for field in fields[:2])
            segments.append(
                checked_segment(f"{path}, line {number}", start, end, fields[2].lower())
            )
    return tuple(segments)


def read_timed_phones(path: Path, encoding: str | None = None) -> tuple[Segment, ...]:
    """Read lines of `phone start end`, whose times are in seconds."""
    segments = []
    for number, line in enumerate(read_text(path, encoding).split("\n"), 1):
        if fields := line.split():
            start, end = (parse_number(x, ".") for x in [*fields, "", ""][1:3])
            segments.append(checked_segment(f"{path}, line {number}", start, end, fields[0]))
    return tuple(segments)


def parse_festival_lab(path: Path, text: str) -> tuple[Segment, ...]:
    """Parse a header that ends at a line `#`, and then lines of `end-time colour phone`."""
    lines = [line.strip() for line in text.split("\n")]
    if "#" not in lines:
        raise InputError(f"{path} is not a Festival label file: it has no line `#`")
    segments = []
    start = 0.0
    first = lines.index("#") + 1
    for number, line in enumerate(lines[first:], first + 1):
        if fields := line.split():
            if len(fields) < 3:
                raise InputError(f"{path}, line {number}: expected `end colour phone`: {line!r}")
            end = parse_number(fields[0].replace(",", "."), ".")
            segments.append(checked_segment(f"{path}, line {number}", start, end, fields[2]))
            start = end
    return tuple(segments)
