"""What every format of annotation is read into."""

import math
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from sslspeech.data.annotations.first_marks import FirstMark
from sslspeech.data.annotations.marks import DraftMark
from sslspeech.data.corpus import Segment
from sslspeech.data.tables.labels import clean_name
from sslspeech.errors import InputError

UNNAMED = "text"  # The tier of speech whose speaker a file does not name.


class ElanId(NamedTuple):
    """A segment's annotation in an ELAN tier; or if it has none yet, its parent's."""

    tier: str
    id: str
    is_its_own: bool


@dataclass(frozen=True)
class Tier:
    """Segments in order, in seconds of the recording. A blank one has no label.

    Attributes:
        speaker: Where the format names one apart from the tier's name.
        parent: The name of the tier that it depends on.
        kind: ELAN's linguistic type.
        points: Each segment ends where it starts.
        estimated: The times within a parent's segment are only equal shares of it.
        coded: Its labels come from a controlled vocabulary.
        drafts: Its segments that a machine wrote, and that no person has checked.
        ids: The id of each segment, in an ELAN file.
    """

    name: str
    segments: tuple[Segment, ...]
    speaker: str | None = None
    parent: str | None = None
    kind: str | None = None
    points: bool = False
    estimated: bool = False
    coded: bool = False
    drafts: frozenset[Segment] = frozenset()
    ids: tuple[ElanId, ...] = field(default=(), compare=False)

    @property
    def labeled(self) -> tuple[Segment, ...]:
        """The segments that are not blank."""
        return tuple(segment for segment in self.segments if segment.label)

    @property
    def typed(self) -> tuple[Segment, ...]:
        """The segments that a person has written or checked."""
        return tuple(segment for segment in self.labeled if segment not in self.drafts)


@dataclass(frozen=True)
class Annotation:
    """What a transcript file holds: tiers, or else text without times.

    Attributes:
        media: The recordings that it names, as it spells them.
        omissions: What it holds that could not be kept.
        text: The transcript of the whole recording, if the file has no times.
        marks: The marks of its drafts, checked or not.
        mark_tiers: The tiers that hold those, which are not among `tiers`.
        first_marks: The marks of version 1 in an ELAN file's header.
        origin: The second of the recording at which the file's own time starts.
        blank_pauses: A blank segment may be only the pause between two others, as in a TextGrid.
    """

    tiers: Sequence[Tier]
    media: Sequence[str] = ()
    omissions: Sequence[str] = ()
    text: str | None = None
    marks: Sequence[DraftMark] = ()
    mark_tiers: Sequence[Tier] = ()
    first_marks: Sequence[FirstMark] = ()
    origin: float = 0.0
    blank_pauses: bool = False


def checked_segment(where: str, start: float, end: float, label: str) -> Segment:
    """Return a segment with its label tidied, or refuse times that are not in order.

    `where` names the file and the line.
    """
    if not -math.inf < start <= end < math.inf:
        raise InputError(f"{where}: the times are not numbers in rising order")
    return Segment(start, end, clean_name(label) or None)


def speaker_tiers(turns: Iterable[tuple[str | None, Segment]]) -> list[Tier]:
    """Return a tier for each speaker, in the order in which they first speak."""
    spoken: dict[str | None, list[Segment]] = {}
    for speaker, segment in turns:
        if segment.label:
            spoken.setdefault(speaker, []).append(segment)
    return [Tier(name or UNNAMED, in_order(segments), name) for name, segments in spoken.items()]


def in_order(segments: Iterable[Segment]) -> tuple[Segment, ...]:
    """Return the segments sorted by their starts."""
    return tuple(sorted(segments, key=lambda segment: segment.start))


def free_name(name: str, taken: Collection[str], ending: str = " (2)") -> str:
    """Return `name`, with `ending` added until it is not `taken`."""
    while name in taken:
        name += ending
    return name


def with_unique_names(tiers: Iterable[Tier]) -> list[Tier]:
    """Return the tiers with distinct names: a second one named `words` becomes `words (2)`."""
    named: dict[str, Tier] = {}
    for tier in tiers:
        name = tier.name
        number = 1
        while name in named:
            number += 1
            name = f"{tier.name} ({number})"
        named[name] = replace(tier, name=name)
    return list(named.values())
