"""Readers of phone segmentations: TIMIT's `.phn`, Festival's `.lab`, and Praat's TextGrid."""

import math
import re
from collections.abc import Collection, Iterator
from pathlib import Path

from sslspeech.data.corpus import Segment
from sslspeech.data.tables.labels import clean_name
from sslspeech.data.tables.numbers import parse_number
from sslspeech.data.text import read_text
from sslspeech.errors import InputError, name_some

TIMIT_RATE = 16000
PHONE_TIER = re.compile(r"phon|segment|^mau$|^ipa$", re.IGNORECASE)
TEXT_TIER = re.compile(r"text|transcri|utter|sentence|phrase|orth|^tx", re.IGNORECASE)
WORD_TIER = re.compile(r"word|^ort", re.IGNORECASE)
NOT_SPEECH_TIER = re.compile(
    rf"{PHONE_TIER.pattern}|confidence|\bnotes?\b|comment|transl|gloss|syllab", re.IGNORECASE
)
PHRASE_MARGIN = 0.25
# An empty interval longer than this, in seconds, is a pause rather than an unlabeled phone.
LONGEST_BLANK_PHONE = 0.5
# Both of Praat's text forms are one stream of quoted strings, numbers and <flags>. The long
# form only adds words and [indices] between them, and `!` starts a comment.
TEXTGRID_TOKEN = re.compile(
    r'"((?:[^"]|"")*)"|(?<![^\s=])([-+]?\.?\d[\d.,]*(?:[eE][-+]?\d+)?)(?!\S)|\[[^\]\n]*\]|!.*'
)


def read_phn(path: Path, encoding: str | None = None) -> tuple[Segment, ...]:
    """Lines of `first-sample end-sample phone`, at 16 kHz."""
    segments = []
    for number, line in enumerate(read_text(path, encoding).split("\n"), 1):
        if fields := line.split():
            if len(fields) != 3:
                raise InputError(f"{path}, line {number}: expected `start end phone`: {line!r}")
            start, end = (parse_number(field, ".") / TIMIT_RATE for field in fields[:2])
            segments.append(_segment(path, number, start, end, fields[2].lower()))
    return tuple(segments)


def read_timed_phones(path: Path, encoding: str | None = None) -> tuple[Segment, ...]:
    """Lines of `phone start end`, in seconds."""
    segments = []
    for number, line in enumerate(read_text(path, encoding).split("\n"), 1):
        if fields := line.split():
            start, end = (parse_number(x, ".") for x in [*fields, "", ""][1:3])
            segments.append(_segment(path, number, start, end, fields[0]))
    return tuple(segments)


def read_festival_lab(path: Path, encoding: str | None = None) -> tuple[Segment, ...]:
    """A header that ends at a line `#`, then lines of `end-time colour phone`."""
    lines = [line.strip() for line in read_text(path, encoding).split("\n")]
    if "#" not in lines:
        raise InputError(f"{path} is not a Festival label file: it has no line `#`")
    segments, start, first = [], 0.0, lines.index("#") + 1
    for number, line in enumerate(lines[first:], first + 1):
        if fields := line.split():
            if len(fields) < 3:
                raise InputError(f"{path}, line {number}: expected `end colour phone`: {line!r}")
            end = parse_number(fields[0].replace(",", "."), ".")
            segments.append(_segment(path, number, start, end, fields[2]))
            start = end
    return tuple(segments)


def read_textgrid_phones(
    path: Path, tier: str | None, marks: Collection[str], encoding: str | None = None
) -> tuple[Segment, ...]:
    """The intervals of a TextGrid's phone tier.

    The tier is the one named `tier`, else those named like `phones`, else the only one with
    labels. An interval labeled with one of `marks`, or blank, is unlabeled; a blank one that is
    long, or at either end of the tier, is a pause and is left out.
    """
    tiers = read_textgrid(path, encoding)
    if tier is not None:
        chosen = [name for name in tiers if name.casefold() == clean_name(tier).casefold()]
    else:
        chosen = [name for name in tiers if PHONE_TIER.search(name)]
        if not chosen:
            chosen = [name for name in tiers if any(s.label for s in tiers[name])] or list(tiers)
        # The aligner's `speaker - phones` tiers are one kind of tier, for several speakers.
        chosen = chosen if len({name.rpartition(" - ")[2] for name in chosen}) == 1 else []
    if not chosen:
        wanted = "no clear phone tier; set data.tier" if tier is None else f"no tier {tier!r}"
        raise InputError(f"{path} has {wanted} (its interval tiers: {name_some(tiers) or 'none'})")

    return tuple(
        Segment(s.start, s.end, None if s.label in marks else s.label)
        for name in chosen
        for index, s in enumerate(tiers[name])
        if s.label or (0 < index < len(tiers[name]) - 1 and s.end - s.start <= LONGEST_BLANK_PHONE)
    )


def read_textgrid_speech(
    path: Path, tier: str | None, encoding: str | None = None
) -> dict[str, tuple[Segment, ...]]:
    """A TextGrid's transcribed intervals, by speaker ("" where the tiers name none).

    The tier is the one named `tier`. Else it is one named like `text`, or like `words`; failing
    that, every tier with labels is a speaker, as the Montreal Forced Aligner has it.
    """
    tiers = {
        name: spoken
        for name, segments in read_textgrid(path, encoding).items()
        if (spoken := tuple(s for s in segments if s.label)) or tier is not None
    }
    if tier is not None:
        chosen = [name for name in tiers if name.casefold() == clean_name(tier).casefold()]
        if not chosen:
            raise InputError(
                f"{path} has no tier {tier!r} (its interval tiers: {name_some(tiers)})"
            )
        return {"": tiers[chosen[0]]}
    names = [name for name in tiers if not NOT_SPEECH_TIER.search(name)]
    for pattern in (TEXT_TIER, WORD_TIER):
        if chosen := [name for name in names if pattern.search(name)]:
            merge = _into_phrases if pattern is WORD_TIER else tuple
            return {name.rpartition(" - ")[0]: merge(tiers[name]) for name in reversed(chosen)}
    return {name if len(names) > 1 else "": tiers[name] for name in names}


def _into_phrases(words: tuple[Segment, ...]) -> tuple[Segment, ...]:
    """Join words that no long pause divides, and give each phrase some of its silence."""
    phrases: list[Segment] = []
    for word in words:
        if phrases and word.start - phrases[-1].end < 2 * PHRASE_MARGIN:
            phrases[-1] = Segment(phrases[-1].start, word.end, f"{phrases[-1].label} {word.label}")
        else:
            phrases.append(word)
    return tuple(
        Segment(max(0.0, p.start - PHRASE_MARGIN), p.end + PHRASE_MARGIN, p.label) for p in phrases
    )


def read_textgrid(path: Path, encoding: str | None = None) -> dict[str, tuple[Segment, ...]]:
    """The interval tiers of a long or short TextGrid, by name. Blank labels are None."""
    tokens = _Tokens(path, read_text(path, encoding))
    if not tokens.string().startswith("ooTextFile") or tokens.string() != "TextGrid":
        raise InputError(f"{path} is not a TextGrid saved as text")
    tokens.number(), tokens.number()
    tiers: dict[str, tuple[Segment, ...]] = {}
    for _ in range(0 if "<absent>" in tokens.text[:300] else int(tokens.number())):
        kind, name = tokens.string(), clean_name(tokens.string())
        tokens.number(), tokens.number()
        segments = []
        for _ in range(int(tokens.number())):
            start = tokens.number()
            end = tokens.number() if kind == "IntervalTier" else start
            segments.append(_segment(path, tokens.line, start, end, clean_name(tokens.string())))
        if kind == "IntervalTier":
            tiers[name] = tiers.get(name, ()) + tuple(segments)
    tokens.finish()
    return tiers


class _Tokens:
    """A TextGrid's strings and numbers, in order, with the line of the last one taken."""

    def __init__(self, path: Path, text: str) -> None:
        self.path, self.text, self.line, self._at = path, text, 1, 0
        self._matches: Iterator[re.Match[str]] = (
            match for match in TEXTGRID_TOKEN.finditer(text) if match.lastindex
        )

    def string(self) -> str:
        return self._take(1, "quoted text").replace('""', '"')

    def number(self) -> float:
        value = parse_number(self._take(2, "a number").replace(",", "."), ".")
        if not math.isfinite(value):
            raise InputError(f"{self.path}, line {self.line}: expected a number")
        return value

    def finish(self) -> None:
        if next(self._matches, None):
            raise InputError(f"{self.path}, line {self.line}: more follows than its sizes declare")

    def _take(self, group: int, expected: str) -> str:
        match = next(self._matches, None)
        if match is None:
            raise InputError(f"{self.path}, line {self.line}: ends where {expected} should follow")
        self.line += self.text.count("\n", self._at, match.start())
        self._at = match.start()
        if match[group] is None:
            raise InputError(f"{self.path}, line {self.line}: expected {expected}, not {match[0]}")
        return match[group]


def _segment(path: Path, line: int, start: float, end: float, label: str) -> Segment:
    if not -math.inf < start <= end < math.inf:
        raise InputError(f"{path}, line {line}: the times are not numbers in rising order")
    return Segment(start, end, label or None)
