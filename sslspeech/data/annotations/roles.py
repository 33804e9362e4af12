"""Telling which tiers are transcripts, and whose, from their structure and then their names.

Speakers take turns, so a tier that runs alongside another annotates the same speech: it holds its
words or phones, or a gloss or a translation. Names only rank such tiers, and rule out a few. Where
nothing ranks two of them, the user must choose.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import product
from pathlib import Path

from sslspeech.data.annotations.layers import MOST, Layer
from sslspeech.data.annotations.names import Hint, mentions_speakers
from sslspeech.data.annotations.tiers import Tier
from sslspeech.data.tables.labels import clean_name
from sslspeech.errors import InputError, name_some

ADVICE = "to choose tiers, set data.tier or --tier"


@dataclass
class TierRoles:
    """Tiers by what they hold.

    Attributes:
        speakers: Their labels say who speaks when.
        doubts: About tiers that are not read, but might be speech.
        rivals: Two tiers of the same speech, either of which could be its transcript.
    """

    transcripts: list[Layer] = field(default_factory=list)
    words: list[Layer] = field(default_factory=list)
    phones: list[Layer] = field(default_factory=list)
    speakers: list[Layer] = field(default_factory=list)
    unread: list[Layer] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    rivals: tuple[str, str] | None = None

    def speaker_of(self, layer: Layer) -> str:
        """Return the name of a tier's speaker, or "" if the tiers name none."""
        if layer.certain:
            return layer.speaker
        if len(self.transcripts) == 1:
            return ""
        is_a_name = layer.hint > Hint.WORDS or (layer.hint == Hint.TEXT and " " in layer.speaker)
        return layer.name if is_a_name else layer.speaker

    def add_untranscribed(self, layers: Iterable[Layer]) -> None:
        """Count tiers of empty segments as transcripts. Those explain a translation beside them."""
        added = [layer for layer in layers if layer not in self.transcripts]
        if added and not self.transcripts:
            is_explained = (x.hint >= Hint.AMBIGUOUS or x.holds_numbers for x in self.unread)
            if all(is_explained):
                self.doubts = []
        self.transcripts += added

    def describe(self) -> str:
        """Return a message that says which tier is read as what."""
        parts = []
        for layer in self.transcripts:
            whose = f" of {speaker}" if (speaker := self.speaker_of(layer)) else ""
            parts.append(f"{layer.name!r} is the transcript{whose}")
        groups = {
            "times the words": self.words,
            "times the phones": self.phones,
            "names the speakers": self.speakers,
        }
        for role, layers in groups.items():
            parts += [f"{x.name!r} {role}" for x in layers if x not in self.transcripts]
        unread = name_some((repr(layer.name) for layer in self.unread), 20)
        if unread:
            parts.append(f"not read: {unread}")
        return "; ".join(parts)


def assign_roles(path: Path, tiers: Sequence[Tier], wanted: str | None) -> TierRoles:
    """Return the tiers' roles. The transcripts are those `wanted`, or else one for each speaker."""
    by_name = {tier.name: Layer(tier) for tier in tiers if not tier.points}
    layers = [layer for layer in by_name.values() if layer.segments]
    roles = TierRoles()
    if wanted is not None:
        chosen = [tier.name for tier in named_tiers(path, tiers, wanted)]
        roles.transcripts = [layer for layer in layers if layer.name in chosen]
    speaker_layers = [layer for layer in layers if _may_name_speakers(layer, layers)]
    others = [layer for layer in layers if layer not in roles.transcripts]
    for layer in sorted(others, key=lambda x: (x in speaker_layers, *_rank(x))):
        ancestors = _ancestors(layer, by_name)
        if layer in speaker_layers and layer.share_within(*roles.transcripts) >= 0.5:
            roles.speakers.append(layer)
        elif _is_never_speech(layer, ancestors, roles, is_alone=len(layers) == 1):
            roles.unread.append(layer)
        elif layer.repeats(roles.transcripts) or (layer.hint == Hint.PHONES and layer.holds_phones):
            _attach(layer, roles)
        elif wanted is None:
            roles.transcripts.append(layer)
        else:
            roles.unread.append(layer)
    roles.transcripts.sort(key=layers.index)
    roles.words += [x for x in roles.transcripts if x.holds_words and not x.tier.estimated]
    if wanted is None and layers and not roles.transcripts:
        listed = name_some(repr(layer.name) for layer in layers)
        roles.doubts = [f"none of the tiers {listed} is read as a transcript; {ADVICE}"]
    elif wanted is None:
        doubts = (_doubt(layer, _ancestors(layer, by_name), roles) for layer in roles.unread)
        roles.doubts = [f"{doubt}; {ADVICE}" for doubt in doubts if doubt]
        pairs = product(roles.transcripts, [*roles.transcripts, *roles.unread])
        rivals = ((x.name, y.name) for x, y in pairs if _are_rivals(x, y, _ancestors(y, by_name)))
        roles.rivals = next(rivals, None)
    return roles


def named_tiers(path: Path, tiers: Sequence[Tier], wanted: str) -> list[Tier]:
    """Return the tier named `wanted`, or else those that match its comma-separated patterns."""
    spans = [tier for tier in tiers if not tier.points]
    wanted = clean_name(wanted)
    patterns = [pattern.strip() for pattern in wanted.casefold().split(",")]
    exact = [tier for tier in spans if tier.name.casefold() == wanted.casefold()]
    matching = exact or [
        tier
        for tier in spans
        if any(fnmatchcase(tier.name.casefold(), pattern) for pattern in patterns)
    ]
    if not matching:
        raise InputError(f"{path} has no tier {wanted!r} {listed_tiers(tiers)}")
    return matching


def listed_tiers(tiers: Sequence[Tier]) -> str:
    """Return the names of the interval tiers, for the end of a message."""
    return f"(its interval tiers: {name_some(x.name for x in tiers if not x.points) or 'none'})"


def _rank(layer: Layer) -> tuple[int, ...]:
    """Return a key by which likelier transcripts come first."""
    return (
        layer.hint >= Hint.GLOSS or layer.holds_codes,
        layer.holds_numbers,
        layer.hint >= Hint.PHONES or layer.holds_phones,
        layer.holds_words or layer.tier.estimated,
        # `transcribe` puts this tier beside a person's own.
        bool(layer.tier.drafts) and layer.name.endswith("utterances"),
        # Among tiers of words, one that is named for them goes before one that is not.
        Hint.TEXT if layer.hint == Hint.WORDS else layer.hint,
        bool(layer.tier.parent),
        not layer.certain,
    )


def _ancestors(layer: Layer, layers: dict[str, Layer]) -> list[Layer]:
    parent = layers.get(layer.tier.parent or "")
    return [] if parent is None or parent is layer else [parent, *_ancestors(parent, layers)]


def _may_name_speakers(layer: Layer, layers: Sequence[Layer]) -> bool:
    """Return whether a tier may say who speaks when.

    Its name must say so, its labels must look like names, and no tier of words may spell them out.
    """
    others = [other for other in layers if other is not layer]
    is_named = mentions_speakers(layer.name) and layer.hint not in (Hint.TEXT, Hint.WORDS)
    is_spoken = any(x.holds_words and x.has_the_words_of([layer]) for x in others)
    looks_like_names = layer.is_repetitive or not any(x.split()[-1].islower() for x in layer.labels)
    return is_named and looks_like_names and not is_spoken


def _is_never_speech(
    layer: Layer, ancestors: Sequence[Layer], roles: TierRoles, is_alone: bool
) -> bool:
    """Return whether a tier holds remarks, codes or ids, or hangs under untranscribed speech."""
    awaits_text = [
        x for x in ancestors if x.hint <= Hint.NONE and (x in roles.transcripts or not x.segments)
    ]
    is_under_gaps = awaits_text and not layer.repeats(roles.transcripts)
    is_named = layer.hint in (Hint.TEXT, Hint.WORDS)
    annotates = layer.hint >= Hint.GLOSS or layer.holds_codes
    return (
        annotates
        or (layer.counts_segments and not is_alone)
        or bool(is_under_gaps and not is_named)
    )


def _attach(layer: Layer, roles: TierRoles) -> None:
    """Give its role to a tier that annotates the same speech as a transcript."""
    same_words = layer.has_the_words_of(roles.transcripts)
    if layer.hint == Hint.WORDS or (layer.holds_words and same_words and layer.hint <= Hint.NONE):
        group = roles.words
    elif layer.holds_phones:
        group = roles.phones
    else:
        group = roles.unread
    if not layer.tier.estimated and not layer.repeats(group):
        group.append(layer)
    else:
        roles.unread.append(layer)


def _are_rivals(transcript: Layer, other: Layer, ancestors: Sequence[Layer]) -> bool:
    """Return whether a tier has other words for a transcript's speech, and as good a claim to it.

    Args:
        ancestors: Those of `other`.
    """
    is_ranked_alike = other.hint == transcript.hint and other.holds_words == transcript.holds_words
    is_other_text = not (other.holds_numbers or other.holds_codes or other.holds_phones)
    is_independent = transcript not in ancestors and not (other.tier.drafts or other.tier.estimated)
    has_other_words = not other.has_the_words_of([transcript])
    return (
        all((is_ranked_alike, is_other_text, is_independent, has_other_words))
        and not (transcript.tier.drafts or transcript.tier.parent == other.name)
        and other.repeats([transcript])
    )


def _doubt(layer: Layer, ancestors: Sequence[Layer], roles: TierRoles) -> str | None:
    """Return why a tier that is not read might have changed the reading, if it might."""
    nearest = max(roles.transcripts, key=layer.share_within)
    unread = f"the tier {layer.name!r} is not read"
    depends_on_transcript = any(ancestor in roles.transcripts for ancestor in ancestors)
    if layer.share_within(*roles.transcripts) < 1 - MOST:
        may_be_a_name = layer.speaker and not (layer.certain or layer.holds_numbers)
        is_remark = layer.hint == Hint.REMARKS and not may_be_a_name
        is_explained = is_remark or layer.tier.coded or depends_on_transcript
        return None if is_explained or layer.holds_phones else f"{unread} as speech"
    if layer.hint > Hint.NONE or layer.holds_numbers or layer.has_the_words_of(roles.transcripts):
        return None
    lacks_speakers = not roles.speakers and not roles.speaker_of(nearest)
    if lacks_speakers and layer.is_repetitive and 1 < len(set(layer.labels)) < len(layer.labels):
        return f"{unread}: if its labels are the speakers, name it 'speaker'"
    if depends_on_transcript or layer.tier.coded or layer.holds_phones:
        return None
    return f"{unread}: it runs alongside {nearest.name!r}, as a translation would"
