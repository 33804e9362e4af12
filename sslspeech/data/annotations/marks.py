"""The mark of a machine's draft: where it was written, and a checksum of each of its words.

ELAN's commands keep tiers and their annotations, but not a header's properties. So ELAN files and
TextGrids both have their marks on a tier, each as a point in the middle of its draft.
"""

import re
import unicodedata
import zlib
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from sslspeech.data.corpus import Segment

MARKS_TIER = "drafts"
# The tier's checksum, the milliseconds, and the words' checksums. Its case may have been changed.
LABEL = re.compile(r"draft (only )?([0-9a-f]{4}):(\d+):((?:[0-9a-f]{4})*)", re.IGNORECASE)
POINT_STEP = 0.002  # Seconds. A point takes a millisecond in ELAN, and no two may overlap.

Words = tuple[str, ...]  # The checksum of each word of a text.


class DraftMark(NamedTuple):
    """A draft as it was written.

    Attributes:
        tier: The checksum of its tier's name.
        only: A person had written the same on another tier, so no other tier holds a copy of it.
    """

    start: float
    end: float
    words: Words
    tier: str = "0000"
    only: bool = False

    @classmethod
    def of(cls, draft: Segment, tier: str, only: bool = False) -> "DraftMark":
        """Return the mark for a segment that a machine has labeled, on the tier of that name."""
        return cls(draft.start, draft.end, checksums(draft.label), checksum(tier), only)

    @property
    def middle(self) -> float:
        """The time of the mark's point."""
        return (self.start + self.end) / 2

    @property
    def label(self) -> str:
        """The text of the mark's point."""
        milliseconds = round(1000 * (self.end - self.start))
        return f"draft {'only ' * self.only}{self.tier}:{milliseconds}:{''.join(self.words)}"

    def shifted(self, seconds: float) -> "DraftMark":
        """Return a copy of this mark that lies `seconds` later."""
        return self._replace(start=self.start + seconds, end=self.end + seconds)


def as_points(marks: Iterable[DraftMark], taken: Iterable[float] = ()) -> list[Segment]:
    """Return the points of `MARKS_TIER`, at distinct times, of which none is `taken`."""
    steps = {round(time / POINT_STEP) for time in taken}
    points = []
    for mark in sorted(set(marks)):
        step = max(0, round(mark.middle / POINT_STEP))
        while step in steps:
            step += 1
        steps.add(step)
        time = round(step * POINT_STEP, 3)
        points.append(Segment(time, time, mark.label))
    return sorted(points, key=lambda point: point.start)


def from_points(points: Iterable[Segment]) -> list[DraftMark]:
    """Return the marks among a tier's segments, whatever that tier has been renamed to."""
    marks = []
    for point in points:
        for only, tier, milliseconds, words in LABEL.findall((point.label or "").lower()):
            half = int(milliseconds) / 2000
            listed = tuple(re.findall("....", words))
            marks.append(
                DraftMark(point.start - half, point.start + half, listed, tier, bool(only))
            )
    return marks


def checksums(text: str | None) -> Words:
    """Return the checksum of each word of a text, with its punctuation."""
    return tuple(map(checksum, (text or "").split()))


@lru_cache(maxsize=1 << 16)
def checksum(word: str) -> str:
    """Return four hexadecimal digits for a word, which no change of its case alters."""
    # By way of capitals, since Turkish ı and i both may come back as either.
    folded = unicodedata.normalize("NFD", word.upper().casefold()).replace("i\u0307", "i")
    return f"{zlib.crc32(folded.encode(errors='replace')) & 0xFFFF:04x}"
