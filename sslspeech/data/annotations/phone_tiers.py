"""Finding the tiers that segment a recording into phones."""

from collections.abc import Collection, Sequence
from itertools import combinations
from pathlib import Path

from sslspeech.data.annotations.layers import Layer
from sslspeech.data.annotations.names import Hint
from sslspeech.data.annotations.roles import listed_tiers, named_tiers
from sslspeech.data.annotations.tiers import Tier
from sslspeech.data.corpus import Segment
from sslspeech.errors import InputError

LONGEST_BLANK_PHONE = 0.5  # Seconds. A longer empty interval is a pause.


def phone_segments(
    path: Path, tiers: Sequence[Tier], wanted: str | None, marks: Collection[str]
) -> tuple[Segment, ...]:
    """Return the segments of the phone tier of each speaker.

    A segment labeled with one of `marks`, or blank, is unlabeled; a blank one that is long, or at
    either end of its tier, is a pause and is left out.
    """
    chosen = _phone_tiers(path, tiers) if wanted is None else named_tiers(path, tiers, wanted)
    phones = []
    for tier in chosen:
        for index, segment in enumerate(tier.segments):
            is_inner = 0 < index < len(tier.segments) - 1
            if segment.label or (is_inner and segment.end - segment.start <= LONGEST_BLANK_PHONE):
                label = None if segment.label in marks else segment.label
                phones.append(Segment(segment.start, segment.end, label))
    return tuple(phones)


def _phone_tiers(path: Path, tiers: Sequence[Tier]) -> list[Tier]:
    """Return the tiers named for phones, or else the only labeled one, or else any that look so."""
    layers = [Layer(tier) for tier in tiers if not tier.points]
    filled = [layer for layer in layers if layer.tier.labeled] or layers
    chosen = [layer for layer in layers if layer.hint == Hint.PHONES]
    if not chosen and len(filled) == 1:
        chosen = filled
    if not chosen:
        chosen = [layer for layer in filled if layer.holds_phones and not layer.holds_numbers]
    rivals = ((a, b) for a, b in combinations(chosen, 2) if not a.is_of_another_speaker(b))
    if not chosen or any(max(a.share_within(b), b.share_within(a)) > 0.5 for a, b in rivals):
        raise InputError(f"{path} has no clear phone tier; set data.tier {listed_tiers(tiers)}")
    return [layer.tier for layer in chosen]
