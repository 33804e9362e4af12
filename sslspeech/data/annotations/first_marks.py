"""Reading version 1 of the draft marks, which had only a time and a checksum of the whole text.

An ELAN file has those in a property of its header, and a TextGrid on a tier of points.
"""

import re
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

from sslspeech.data.annotations.drafts import SAME_EDGE, Tiers, Timeline
from sslspeech.data.annotations.marks import DraftMark
from sslspeech.data.corpus import Segment

ELAN_PROPERTY = "sslspeech-drafts-1"
POINT_LABEL = re.compile(r"draft ([0-9a-f]{8})\b")
LISTED_MARK = re.compile(r"(-?\d+\.\d+):([0-9a-f]{8})")
REACH = 15.0  # Seconds from a mark, within which the parts of its draft are looked for.


class FirstMark(NamedTuple):
    """The middle of a draft, in seconds, and the checksum of its text."""

    time: float
    checksum: str


def parse_property(value: str, origin: float) -> list[FirstMark]:
    """Parse the marks in `ELAN_PROPERTY`, of a document whose time starts at `origin`."""
    return [FirstMark(origin + float(time), crc) for time, crc in LISTED_MARK.findall(value)]


def parse_points(points: Iterable[Segment]) -> list[FirstMark]:
    """Return the marks of version 1 among a tier's points."""
    matches = ((point.start, POINT_LABEL.match((point.label or "").lower())) for point in points)
    return [FirstMark(time, match[1]) for time, match in matches if match]


def upgraded(marks: Sequence[FirstMark], tiers: Tiers) -> list[DraftMark]:
    """Return today's marks for these. One whose text has been corrected keeps only its time."""
    if not marks:
        return []
    timelines = {name: Timeline(x for x in segments if x.label) for name, segments in tiers.items()}
    by_text: dict[str, list[tuple[str, Segment]]] = {}
    for name, segments in tiers.items():
        for segment in segments:
            for crc in _checksums_in_any_case((segment.label or "").split()):
                by_text.setdefault(crc, []).append((name, segment))

    found = []
    for time, crc in sorted(marks):
        here = [x for timeline in timelines.values() for x in timeline.over(time - 1, time + 1)]
        has_stayed = any(abs(_middle(segment) - time) <= SAME_EDGE for segment in here)
        twins = sorted(by_text.get(crc, ()), key=lambda twin: abs(_middle(twin[1]) - time))
        is_in_place = bool(twins) and twins[0][1].start <= time <= twins[0][1].end
        part = None if has_stayed or is_in_place else _split_or_merged(time, crc, timelines)
        if part or not twins or (has_stayed and not is_in_place):
            found.append(part or DraftMark(time - 2 * SAME_EDGE, time + 2 * SAME_EDGE, ()))
            continue
        name, draft = twins[0]
        for copy in (segment for tier, segment in twins if tier == name):
            touches = min(abs(copy.start - draft.end), abs(copy.end - draft.start)) <= SAME_EDGE
            whole = Segment(min(copy.start, draft.start), max(copy.end, draft.end), None)
            is_other_half = touches and not has_stayed and abs(_middle(whole) - time) < 0.5
            if copy == draft or is_other_half:  # A split copies its text.
                by_text[crc].remove((name, copy))
                found.append(DraftMark.of(copy, name))
    return found


def _split_or_merged(
    time: float, crc: str, timelines: Mapping[str, Timeline[Segment]]
) -> DraftMark | None:
    """Return the mark of a draft whose text lies within a segment, or across several."""
    for name, timeline in timelines.items():
        for run in _runs_around(time, list(timeline.over(time - REACH, time + REACH))):
            if crc in _checksums_in_any_case((run.label or "").split()):
                return DraftMark.of(run, name)
    return None


def _runs_around(time: float, segments: Sequence[Segment]) -> Iterator[Segment]:
    """Yield what the draft at `time` may have been, before it was split or merged."""
    for at, segment in enumerate(segments):
        if not segment.start - SAME_EDGE <= time <= segment.end + SAME_EDGE:
            continue
        half = min(time - segment.start, segment.end - time)
        words = (segment.label or "").split()
        for count in range(1, len(words)):
            for run in (words[:count], words[count:]):
                yield Segment(time - half, time + half, " ".join(run))
        for first in range(max(0, at - 2), at + 1):
            for last in range(at + 1, min(at + 3, len(segments)) + 1):
                text = " ".join(part.label or "" for part in segments[first:last])
                yield Segment(segments[first].start, segments[last - 1].end, text)


def _middle(segment: Segment) -> float:
    return (segment.start + segment.end) / 2


def _checksums_in_any_case(words: Sequence[str]) -> set[str]:
    text = " ".join(words)
    forms = {unicodedata.normalize("NFC", form) for form in (text, text.lower(), text.upper())}
    return {f"{zlib.crc32(form.encode()):08x}" for form in forms if form}
