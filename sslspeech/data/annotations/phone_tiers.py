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
    """The segments of the phone tier of each speaker.

    A segment labeled with one of `marks`, or blank, is unlabeled; a blank one that is long, or at
    either end of its tier, is a pause and is left out.
    """
    chosen = _phone_tiers(path, tiers) if wanted is None else named_tiers(path, tiers, wanted)
    return tuple(
        Segment(x.start, x.end, None if x.label in marks else x.label)
        for own in (tier.segments for tier in chosen)
        for index, x in enumerate(own)
        if x.label or (0 < index < len(own) - 1 and x.end - x.start <= LONGEST_BLANK_PHONE)
    )


def _phone_tiers(path: Path, tiers: Sequence[Tier]) -> list[Tier]:
    """Those named so; else the only one with labels; else those that look like phones."""
    layers = [Layer(tier) for tier in tiers if not tier.points]
    filled = [layer for layer in layers if layer.tier.labeled] or layers
    found = (
        [layer for layer in layers if layer.hint == Hint.PHONES]
        or (filled if len(filled) == 1 else [])
        or [layer for layer in filled if layer.holds_phones and not layer.holds_numbers]
    )
    rivals = (x for x in combinations(found, 2) if not x[0].is_of_another_speaker(x[1]))
    if not found or any(max(a.share_within(b), b.share_within(a)) > 0.5 for a, b in rivals):
        raise InputError(f"{path} has no clear phone tier; set data.tier {listed_tiers(tiers)}")
    return [layer.tier for layer in found]
