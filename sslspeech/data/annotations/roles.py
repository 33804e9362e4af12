"""Telling which tiers are transcripts, and whose, from their times, contents and names.

Speakers take turns, so a tier that runs alongside another annotates the same speech: it holds its
words or phones, or a gloss or a translation. Names only rank such tiers, and rule out a few.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from itertools import combinations, pairwise
from pathlib import Path
from statistics import fmean, median

import numpy as np

from sslspeech.data.annotations.names import NAMES_SPEAKERS, Hint, parse_name
from sslspeech.data.annotations.tiers import Tier
from sslspeech.data.corpus import Segment
from sslspeech.data.tables.labels import clean_name
from sslspeech.data.tokenizer import SILENCE_TAGS
from sslspeech.errors import InputError, name_some

PAUSES = SILENCE_TAGS | {"sil", "sp", "pau", "h#", "<p:>", "<p>", "<pause>", "#", "_"}
# Seconds: the median of a tier of words and of one of phones is below these.
WORD_SECONDS, PHONE_SECONDS = 0.6, 0.16
SAME_EDGE = 0.03
MOST = 0.7
# An empty interval longer than this, in seconds, is a pause rather than an unlabeled phone.
LONGEST_BLANK_PHONE = 0.5
ADVICE = "to choose tiers, set data.tier or --tier"


class Layer:
    """A tier, with what its name and its contents suggest."""

    def __init__(self, tier: Tier) -> None:
        self.tier, self.name = tier, tier.name
        self.hint, self.speaker, self.certain = parse_name(tier)
        self.segments = [x for x in tier.labeled if (x.label or "").lower() not in PAUSES]
        self.labels = [segment.label or "" for segment in self.segments]
        self.starts, self.ends = (
            np.array([(x.start, x.end) for x in self.segments]).reshape(-1, 2).T
        )
        if self.hint in (Hint.WORDS, Hint.PHONES) and not self._has_single_labels:
            # Sentences under a name such as `Phone caller`, or in phonetic script.
            self.hint = Hint.TEXT if self.hint == Hint.WORDS else Hint.AMBIGUOUS

    @cached_property
    def _has_single_labels(self) -> bool:
        return sum(" " in label for label in self.labels) <= 0.2 * len(self.labels)

    def _is_finer_than(self, seconds: float) -> bool:
        """Whether it has short single labels, most of which touch the next."""
        if len(self.segments) < 2 or not self._has_single_labels:
            return False
        touching = fmean(b.start - a.end < SAME_EDGE for a, b in pairwise(self.segments))
        return touching >= 0.5 and median(self.ends - self.starts) < seconds

    @property
    def holds_phones(self) -> bool:
        """By its name, or else by its brief segments with short labels."""
        if self.hint != Hint.NONE:
            return self.hint == Hint.PHONES and median(self.ends - self.starts) < WORD_SECONDS
        return self._is_finer_than(PHONE_SECONDS) and fmean(map(len, self.labels)) < 3

    @property
    def holds_words(self) -> bool:
        """Whether each segment is a word, or less, rather than an utterance."""
        return self.hint == Hint.WORDS or self._is_finer_than(WORD_SECONDS)

    @cached_property
    def holds_numbers(self) -> bool:
        """Whether its labels are scores, or count the segments as `12` or `story.012` do."""
        if not any(x.isalpha() for label in self.labels for x in label):
            return True
        shape, *others = {re.sub(r"\d+", "0", label) for label in self.labels}
        return not others and bool(
            re.fullmatch(r"\S*0" if self.labels[1:] else r"\S*[._-]0", shape)
        )

    @property
    def counts_segments(self) -> bool:
        """Whether it holds numbers, and neither its name nor a run of them says they are spoken."""
        is_named = self.hint in (Hint.TEXT, Hint.WORDS, Hint.PHONES)
        return self.holds_numbers and self._has_single_labels and not is_named

    @cached_property
    def words(self) -> list[str]:
        """Roughly, to compare tiers by."""
        return re.findall(r"\w+", " ".join(self.labels).casefold())

    def share_within(self, *others: "Layer") -> float:
        """The share of its time that the segments of `others` cover."""
        spans = sorted((x.start, x.end) for other in others for x in other.segments)
        starts, ends = np.array(spans or [(0.0, 0.0)]).T
        ends = np.maximum.accumulate(ends)
        starts[1:] = np.maximum(starts[1:], ends[:-1])
        totals = np.concatenate([[0], np.cumsum(ends - starts)])
        times, covered = np.ravel([starts, ends], "F"), np.repeat(totals, 2)[1:-1]
        within = np.interp(self.ends, times, covered) - np.interp(self.starts, times, covered)
        return float(within.sum() / max((self.ends - self.starts).sum(), 1e-9))

    def is_of_another_speaker(self, other: "Layer") -> bool:
        """For certain."""
        return self.certain and other.certain and self.speaker != other.speaker

    def repeats(self, others: Sequence["Layer"]) -> bool:
        """Whether it annotates the speech that `others` transcribe, rather than overlapping it."""
        others = [other for other in others if not self.is_of_another_speaker(other)]
        if (share := self.share_within(*others)) < 0.5:
            return False
        if self.tier.parent or self.hint >= Hint.PHONES or self.holds_phones:
            return True
        if any(other.speaker == self.speaker for other in others) or not self.speaker:
            return True
        if self.holds_words and self.has_the_words_of(others):
            return True
        starts, ends = (np.concatenate([getattr(x, k) for x in others]) for k in ("starts", "ends"))
        same_edges = _is_near(self.starts, starts) & _is_near(self.ends, ends)
        return share >= MOST and bool(
            same_edges.mean() >= MOST or any(x.share_within(self) >= MOST for x in others)
        )

    def has_the_words_of(self, others: Sequence["Layer"]) -> bool:
        """Whether most of its words are theirs."""
        known = {word for other in others for word in other.words}
        return sum(word in known for word in self.words) >= MOST * len(self.words)


@dataclass
class TierRoles:
    """Tiers by what they hold.

    Attributes:
        speakers: Their labels say who speaks when.
        doubts: About tiers that are not read, but might be speech.
    """

    transcripts: list[Layer] = field(default_factory=list)
    words: list[Layer] = field(default_factory=list)
    phones: list[Layer] = field(default_factory=list)
    speakers: list[Layer] = field(default_factory=list)
    unread: list[Layer] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    def speaker_of(self, layer: Layer) -> str:
        """Empty if the tiers name none."""
        if layer.certain:
            return layer.speaker
        if len(self.transcripts) == 1:
            return ""
        is_a_name = layer.hint > Hint.WORDS or (layer.hint == Hint.TEXT and " " in layer.speaker)
        return layer.name if is_a_name else layer.speaker

    def describe(self) -> str:
        """Which tier is read as what."""
        parts = [
            f"{x.name!r} is the transcript" + f" of {self.speaker_of(x)}" * bool(self.speaker_of(x))
            for x in self.transcripts
        ]
        groups = {
            "times the words": self.words,
            "times the phones": self.phones,
            "names the speakers": self.speakers,
        }
        for role, own in groups.items():
            parts += [f"{x.name!r} {role}" for x in own if x not in self.transcripts]
        unread = name_some((repr(layer.name) for layer in self.unread), 20)
        return "; ".join([*parts, f"not read: {unread}"] if unread else parts)


def assign_roles(path: Path, tiers: Sequence[Tier], wanted: str | None) -> TierRoles:
    """The transcripts are the tiers that `wanted` names, or else one for each speaker."""
    layers = [layer for tier in tiers if not tier.points and (layer := Layer(tier)).segments]
    roles = TierRoles()
    if wanted is not None:
        chosen = [tier.name for tier in named_tiers(path, tiers, wanted)]
        roles.transcripts = [layer for layer in layers if layer.name in chosen]
    for layer in sorted((x for x in layers if x not in roles.transcripts), key=_rank):
        if NAMES_SPEAKERS.fullmatch(layer.name) and layer.repeats(roles.transcripts):
            roles.speakers.append(layer)
        elif layer.hint >= Hint.GLOSS or (layer.counts_segments and len(layers) > 1):
            roles.unread.append(layer)
            if wanted is None and _may_be_a_speaker(layer, roles.transcripts):
                roles.doubts.append(f"the tier {layer.name!r} is not read as speech; {ADVICE}")
        elif layer.repeats(roles.transcripts) or (layer.hint == Hint.PHONES and layer.holds_phones):
            _attach(layer, roles, wanted is None)
        else:
            (roles.transcripts if wanted is None else roles.unread).append(layer)
    roles.transcripts.sort(key=layers.index)
    roles.words += [x for x in roles.transcripts if x.holds_words and not x.tier.estimated]
    if layers and not roles.transcripts and wanted is None:
        listed = name_some(repr(layer.name) for layer in layers)
        roles.doubts = [f"none of the tiers {listed} is read as a transcript; {ADVICE}"]
    return roles


def named_tiers(path: Path, tiers: Sequence[Tier], wanted: str) -> list[Tier]:
    """The tier named `wanted`; else those that match its names, which commas divide."""
    spans, wanted = [tier for tier in tiers if not tier.points], clean_name(wanted)
    patterns = [pattern.strip() for pattern in wanted.casefold().split(",")]
    exact = [tier for tier in spans if tier.name.casefold() == wanted.casefold()]
    found = exact or [x for x in spans if any(fnmatchcase(x.name.casefold(), p) for p in patterns)]
    if not found:
        raise InputError(f"{path} has no tier {wanted!r} {_listed(tiers)}")
    return found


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
        raise InputError(f"{path} has no clear phone tier; set data.tier {_listed(tiers)}")
    return [layer.tier for layer in found]


def _rank(layer: Layer) -> tuple[int, ...]:
    """Likelier transcripts come first."""
    return (
        bool(NAMES_SPEAKERS.fullmatch(layer.name)) or layer.hint >= Hint.GLOSS,
        layer.holds_numbers,
        layer.hint >= Hint.PHONES or layer.holds_phones,
        layer.holds_words or layer.tier.estimated,
        layer.hint,
        bool(layer.tier.parent),
        not layer.certain,
    )


def _attach(layer: Layer, roles: TierRoles, doubting: bool) -> None:
    """Find the role of a tier that annotates the same speech as a transcript."""
    same_words = layer.has_the_words_of(roles.transcripts)
    if layer.hint == Hint.WORDS or (layer.holds_words and same_words and layer.hint <= Hint.NONE):
        own = roles.words
    else:
        own = roles.phones if layer.holds_phones else roles.unread
    is_timed = not layer.tier.estimated and not layer.repeats(own)
    (own if is_timed else roles.unread).append(layer)
    unexplained = layer.hint <= Hint.NONE and not (
        layer.tier.parent or same_words or layer.holds_numbers
    )
    if doubting and own is roles.unread and unexplained:
        first = max(roles.transcripts, key=layer.share_within).name
        reason = f"it runs alongside {first!r}, as a translation would"
        roles.doubts.append(f"the tier {layer.name!r} is not read: {reason}; {ADVICE}")


def _may_be_a_speaker(layer: Layer, transcripts: Sequence[Layer]) -> bool:
    """Whether an unread tier lies where no transcript does, and is not plainly one of remarks."""
    is_remark = layer.hint == Hint.REMARKS and (layer.certain or not layer.speaker)
    return not is_remark and layer.share_within(*transcripts) < 1 - MOST


def _is_near(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    edges = np.sort(edges)
    return edges.searchsorted(times - SAME_EDGE) < edges.searchsorted(times + SAME_EDGE, "right")


def _listed(tiers: Sequence[Tier]) -> str:
    return f"(its interval tiers: {name_some(x.name for x in tiers if not x.points) or 'none'})"
