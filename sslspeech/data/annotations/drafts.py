"""The one rule that tells a machine's unchecked draft from a person's transcript.

A segment is a draft for as long as its words are those that were drafted there. ELAN's commands
change no word: a merge joins two texts with a space, a split copies a text or divides it, and
others change times or case. Any other change, down to a full stop, is a person's.
"""

import unicodedata
from bisect import bisect_left
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Generic, TypeVar

from sslspeech.data.annotations.marks import DraftMark, checksum, checksums
from sslspeech.data.corpus import Segment

SAME_EDGE = 0.008  # Seconds. A mark's point may lie a few milliseconds off.
SAME_LENGTH = 0.05  # The share by which a draft's length may change when it is moved.
WHOLE_SHARE = 0.8  # Of a draft's time. A segment with less of it may be a part that was split off.
MOST_SPLITS = 5  # Of one segment.
LEAST_MERGED = 0.2  # Seconds that a merge adds to a draft.

Span = TypeVar("Span", Segment, DraftMark)
Tiers = Mapping[str, Sequence[Segment]]  # The segments of each tier of a file, by its name.


class Timeline(Generic[Span]):
    """Segments or marks, which can be looked up by time."""

    def __init__(self, spans: Iterable[Span]) -> None:
        self._spans: list[Span] = sorted(spans, key=lambda span: span.start)
        self._reached = list(accumulate((span.end for span in self._spans), max))

    def over(self, start: float, end: float) -> Iterator[Span]:
        """Yield the spans that overlap this stretch, by more than the edge that they may share."""
        for index in range(bisect_left(self._reached, start + SAME_EDGE), len(self._spans)):
            span = self._spans[index]
            if span.start > end - SAME_EDGE:
                return
            if span.end >= start + SAME_EDGE:
                yield span

    def near(self, time: float) -> Iterator[Span]:
        """Yield the spans that hold this moment, or that start or end at it."""
        return self.over(time - 2 * SAME_EDGE, time + 2 * SAME_EDGE)


def find_drafts(tiers: Tiers, marks: Sequence[DraftMark]) -> dict[str, set[Segment]]:
    """Return the segments of each tier that are unchecked drafts."""
    timelines = {name: Timeline(segments) for name, segments in tiers.items()}
    drafts: dict[str, set[Segment]] = {name: set() for name in tiers}
    for tier_checksum in {mark.tier for mark in marks}:
        group = [mark for mark in marks if mark.tier == tier_checksum]
        owners = _owners(timelines, group)
        group = _followed(group, [segment for name in owners for segment in tiers[name]])
        for name in owners:
            is_a_copy = checksum(name) != tier_checksum and tier_checksum in map(checksum, tiers)
            own_marks = Timeline(mark for mark in group if not (mark.only and is_a_copy))
            drafts[name] |= {x for x in tiers[name] if _is_draft(x, own_marks, timelines[name])}
    return drafts


def marks_for(drafted: Tiers, persons: Iterable[Segment]) -> list[DraftMark]:
    """Return the marks of new drafts, in a file that has these segments of a person's too."""
    typed = Timeline(persons)
    marks = (DraftMark.of(x, name) for name, segments in drafted.items() for x in segments)
    return [mark._replace(only=_has_twin(mark, typed)) for mark in marks]


def _has_twin(mark: DraftMark, segments: Timeline[Segment]) -> bool:
    """Return whether a segment has a draft's words at about its place and length."""
    return any(_is_twin(mark, segment) for segment in segments.over(mark.start, mark.end))


def _is_twin(mark: DraftMark, segment: Segment) -> bool:
    length = mark.end - mark.start
    is_as_long = abs(segment.end - segment.start - length) <= SAME_LENGTH * length + SAME_EDGE
    return is_as_long and bool(mark.words) and checksums(segment.label) == mark.words


def _owners(tiers: Mapping[str, Timeline[Segment]], marks: Sequence[DraftMark]) -> list[str]:
    """Return the tiers that hold one tier's drafts: that tier, and any copy or renamed form of it.

    If none can be told, any tier may.
    """
    shared = [mark for mark in marks if not mark.only]
    owners = [
        name
        for name, segments in tiers.items()
        if checksum(name) == marks[0].tier or any(_has_twin(mark, segments) for mark in shared)
    ]
    return owners or list(tiers)


def _followed(marks: Sequence[DraftMark], segments: Sequence[Segment]) -> list[DraftMark]:
    """Return the marks where their drafts are now, if those were moved without them."""
    timeline = Timeline(segments)
    all_marks = Timeline(marks)
    free: dict[tuple[str, ...], list[Segment]] = {}
    for segment in segments:
        if not any(_fits(mark, segment) for mark in all_marks.over(segment.start, segment.end)):
            free.setdefault(checksums(segment.label), []).append(segment)

    shifts: dict[DraftMark, float] = {}
    unplaced = []
    for mark in sorted(marks):
        here = list(timeline.over(mark.start, mark.end))
        if any(_fits(mark, segment) for segment in here):
            continue
        has_stayed = any(any(_shared_edges(mark, segment)) for segment in here)
        twins = [] if has_stayed else [x for x in free.get(mark.words, ()) if _is_twin(mark, x)]
        if twins:
            expected = mark.start + next(reversed(shifts.values()), 0.0)
            twin = min(twins, key=lambda segment: abs(segment.start - expected))
            free[mark.words].remove(twin)
            shifts[mark] = twin.start - mark.start
        else:
            unplaced.append(mark)
    # One that was also split or merged has moved as the draft before it has, or the one after.
    moved = list(shifts)
    followed = [mark.shifted(shifts.get(mark, 0.0)) for mark in marks]
    for mark in unplaced:
        at = bisect_left(moved, mark)
        followed += [mark.shifted(shifts[other]) for other in moved[max(0, at - 1) : at + 1]]
    return followed


def _shared_edges(mark: DraftMark, segment: Segment) -> tuple[bool, bool]:
    return abs(mark.start - segment.start) <= SAME_EDGE, abs(mark.end - segment.end) <= SAME_EDGE


def _fits(mark: DraftMark, segment: Segment) -> bool:
    """Return whether a segment over a mark has its very times, or its very words."""
    return all(_shared_edges(mark, segment)) or checksums(segment.label) == mark.words


def _is_draft(segment: Segment, marks: Timeline[DraftMark], tier: Timeline[Segment]) -> bool:
    if not (text := segment.label):
        return False
    words = checksums(text)
    under = [mark for mark in marks.over(segment.start, segment.end) if mark.words]
    if any(words == mark.words for mark in under):
        return True
    intact = [mark for mark in under if f" {' '.join(mark.words)} " in f" {' '.join(words)} "]
    stretch = _before_splitting(segment, marks, tier)
    if _is_made_of(words, [mark for mark in marks.over(*stretch) if mark.words]):
        others = [other for other in tier.over(*stretch) if other != segment]
        return not any(_was_shortened(mark, segment, others) for mark in set(under) - set(intact))
    # A person's text that was merged with a draft does not check it, but a last full stop does.
    is_merged = any(segment.end - segment.start > x.end - x.start + LEAST_MERGED for x in intact)
    ends_as_drafted = any(words[-1] == mark.words[-1] for mark in intact)
    return is_merged and (ends_as_drafted or unicodedata.category(text[-1])[0] != "P")


def _before_splitting(
    segment: Segment, marks: Timeline[DraftMark], tier: Timeline[Segment]
) -> tuple[float, float]:
    """Return the stretch that a segment may have been split from, with words from any part of it.

    That takes in the segments that touch it, up to an edge that a draft had from the start.
    """
    start, end = segment.start, segment.end
    if not any(marks.over(start, end)):  # A person made this segment, beside any draft.
        return start, end
    for _ in range(MOST_SPLITS):
        if not any(abs(mark.start - start) <= SAME_EDGE for mark in marks.near(start)):
            start = min((x.start for x in tier.near(start)), default=start)
        if not any(abs(mark.end - end) <= SAME_EDGE for mark in marks.near(end)):
            end = max((x.end for x in tier.near(end)), default=end)
    return start, end


def _is_made_of(words: Sequence[str], marks: Sequence[DraftMark]) -> bool:
    """Return whether splitting and merging these drafts could give these words."""
    joints = {pair for mark in marks for pair in pairwise(mark.words)}
    joints |= {(first.words[-1], second.words[0]) for first in marks for second in marks}
    return any(words[0] in mark.words for mark in marks) and joints.issuperset(pairwise(words))


def _was_shortened(mark: DraftMark, segment: Segment, others: Sequence[Segment]) -> bool:
    """Return whether the words that a segment lacks of a draft were deleted, and not split off."""
    shared = min(segment.end, mark.end) - max(segment.start, mark.start)
    has_other_part = any(set(checksums(other.label)) & set(mark.words) for other in others)
    return shared >= WHOLE_SHARE * (mark.end - mark.start) and not has_other_part
