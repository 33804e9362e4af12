"""Praat's TextGrid, in its long and its short form."""

import math
import re
from collections.abc import Iterator
from pathlib import Path

from sslspeech.data.annotations.tiers import Annotation, Tier, checked_segment
from sslspeech.data.tables.labels import clean_name
from sslspeech.data.tables.numbers import parse_number
from sslspeech.errors import InputError

# Both forms are one stream of quoted strings, numbers and <flags>. The long form only adds words
# and [indices] between them, and `!` starts a comment.
TOKEN = re.compile(
    r'"((?:[^"]|"")*)"|(?<![^\s=])([-+]?\.?\d[\d.,]*(?:[eE][-+]?\d+)?)(?!\S)|\[[^\]\n]*\]|!.*'
)


def parse_textgrid(path: Path, text: str) -> Annotation:
    """Parse a TextGrid into its interval tiers and its point tiers."""
    tokens = _Tokens(path, text)
    if not tokens.string().startswith("ooTextFile") or tokens.string() != "TextGrid":
        raise InputError(f"{path} is not a TextGrid saved as text")
    tokens.number()  # The file's start.
    tokens.number()  # The file's end.
    tiers = []
    tier_count = 0 if "<absent>" in text[:300] else int(tokens.number())
    for _ in range(tier_count):
        points = tokens.string() != "IntervalTier"
        name = clean_name(tokens.string())
        tokens.number()  # The tier's start.
        tokens.number()  # The tier's end.
        segments = []
        for _ in range(int(tokens.number())):
            start = tokens.number()
            end = start if points else tokens.number()
            segments.append(checked_segment(tokens.where, start, end, tokens.string()))
        tiers.append(Tier(name, tuple(segments), points=points))
    tokens.finish()
    return Annotation(tiers, blank_pauses=True)


class _Tokens:
    """A TextGrid's strings and numbers, in order."""

    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        self._text = text
        self._line = 1
        self._at = 0
        self._matches: Iterator[re.Match[str]] = (x for x in TOKEN.finditer(text) if x.lastindex)

    @property
    def where(self) -> str:
        """The file and the line of the last token taken, for a message."""
        return f"{self._path}, line {self._line}"

    def string(self) -> str:
        return self._take(1, "quoted text").replace('""', '"')

    def number(self) -> float:
        value = parse_number(self._take(2, "a number").replace(",", "."), ".")
        if not math.isfinite(value):
            raise InputError(f"{self.where}: expected a number")
        return value

    def finish(self) -> None:
        if next(self._matches, None):
            raise InputError(f"{self.where}: more follows than its sizes declare")

    def _take(self, group: int, expected: str) -> str:
        match = next(self._matches, None)
        if match is None:
            raise InputError(f"{self.where}: ends where {expected} should follow")
        self._line += self._text.count("\n", self._at, match.start())
        self._at = match.start()
        if match[group] is None:
            raise InputError(f"{self.where}: expected {expected}, not {match[0]}")
        return match[group]
