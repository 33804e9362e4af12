"""The mark that tells a machine's draft from a person's transcript.

A mark is the time of a draft and a checksum of its text, so any change to that text ends it. An
ELAN file keeps its marks in a property of its header, and a TextGrid on a tier of points.
"""

import re
import unicodedata
import zlib
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from sslspeech.data.corpus import Segment

ELAN_PROPERTY = "sslspeech-drafts-1"
TEXTGRID_TIER = "drafts"
POINT_LABEL = re.compile(r"draft ([0-9a-f]{8})")
LISTED_MARK = re.compile(r"(-?\d+\.\d+):([0-9a-f]{8})")
REACH = 15.0  # Seconds. A draft whose segment was moved or split by so much is still one.


class DraftMark(NamedTuple):
    """The middle of a draft, in seconds, and the checksum of its text."""

    time: float
    checksum: str

    @classmethod
    def of(cls, draft: Segment) -> "DraftMark":
        """Return the mark for a segment that a machine has labeled."""
        return cls((draft.start + draft.end) / 2, _checksum(draft.label or ""))


class Drafts:
    """The draft marks of one file, which tell the segments that are or were drafts."""

    def __init__(self, marks: Iterable[DraftMark]) -> None:
        self._times: dict[str, list[float]] = {}
        for time, checksum in marks:
            self._times.setdefault(checksum, []).append(time)

    def holds(self, segment: Segment) -> bool:
        """Return whether a segment's text is still as it was drafted."""
        times = self._times.get(_checksum(segment.label or ""), ()) if self._times else ()
        return any(segment.start - REACH <= time <= segment.end + REACH for time in times)

    def began(self, segment: Segment) -> bool:
        """Return whether a segment was a draft once, though it may have been corrected since."""
        times = (time for listed in self._times.values() for time in listed)
        return any(segment.start <= time <= segment.end for time in times)


def format_marks(marks: Iterable[DraftMark], origin: float) -> str:
    """Return the value of `ELAN_PROPERTY`, for a document whose time starts at `origin`."""
    return " ".join(f"{time - origin:.3f}:{checksum}" for time, checksum in sorted(set(marks)))


def parse_marks(value: str, origin: float) -> list[DraftMark]:
    """Parse the marks in a value that `format_marks` wrote."""
    return [
        DraftMark(origin + float(time), checksum) for time, checksum in LISTED_MARK.findall(value)
    ]


def as_points(marks: Iterable[DraftMark]) -> list[Segment]:
    """Return the points of `TEXTGRID_TIER`. Praat keeps only one of two at the same time."""
    points: list[Segment] = []
    for time, checksum in sorted(set(marks)):
        earliest = points[-1].start + 0.001 if points else 0
        distinct = round(max(time, earliest), 3)
        points.append(Segment(distinct, distinct, f"draft {checksum}"))
    return points


def from_points(points: Sequence[Segment]) -> list[DraftMark]:
    """Return the marks among a tier's points, whatever that tier has been renamed to."""
    matches = ((point.start, POINT_LABEL.fullmatch(point.label or "")) for point in points)
    return [DraftMark(time, match[1]) for time, match in matches if match]


def _checksum(text: str) -> str:
    plain = unicodedata.normalize("NFC", " ".join(text.split()))
    return f"{zlib.crc32(plain.encode()):08x}"
