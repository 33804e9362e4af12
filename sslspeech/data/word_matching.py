"""Dividing a chunk of a transcript into the words that a lexicon lists."""

import re
import unicodedata
from collections.abc import Callable

from sslspeech.data.tokenizer import (
    APOSTROPHES,
    HYPHENS,
    LETTER_MARKS,
    TAG,
    Span,
    Tokenizer,
    is_solid,
    is_unspaced,
)

LONGEST_ENTRY = 64  # Characters of an entry that is looked for inside a chunk.
JOINERS = HYPHENS + "=+"  # Between the parts of a compound, or before a clitic.

IsListed = Callable[[str], object]
Cost = tuple[int, int, int]  # Characters in unknown words; words; marks left out.


def listed_words(chunk: str, tokenizer: Tokenizer, is_listed: IsListed) -> list[Span]:
    """Divide a chunk into the words with the fewest unknown characters, then the fewest words.

    A word of a script with spaces is divided only if all its parts are listed.
    """
    if is_listed(chunk) or TAG.fullmatch(chunk):
        return [(0, len(chunk))]
    whole: dict[int, int] = {}  # The end of each word by its spelling alone, under its start.
    droppable = set(range(len(chunk)))
    cuts: set[int] = set()
    for start, end in _by_script(chunk, tokenizer):
        whole[start] = end
        kept = [at for at in range(start, end) if not _is_droppable(chunk, at, tokenizer.letters)]
        droppable -= set(kept)
        cuts |= {start, end}
        cuts |= {at + side for at in kept if chunk[at] in APOSTROPHES for side in (0, 1)}
    cuts |= {at + side for at in droppable for side in (0, 1)}

    # From each cut to the chunk's end: the least cost, the next cut, and if a word leads there.
    best: dict[int, tuple[Cost, int, bool]] = {len(chunk): ((0, 0, 0), len(chunk), False)}
    for start in sorted(cuts - {len(chunk)}, reverse=True):
        steps = [
            (end, (0, 1, 0))
            for end in range(min(len(chunk), start + LONGEST_ENTRY), start, -1)
            if end in best and any(map(is_solid, chunk[start:end])) and is_listed(chunk[start:end])
        ]
        if start in whole:
            steps.append((whole[start], (whole[start] - start, 1, 0)))
        if start in droppable:
            steps.append((start + 1, (0, 0, 1)))
        ways = [(_sum(cost, best[end][0]), end, cost[1] > 0) for end, cost in steps if end in best]
        if ways:
            best[start] = min(ways, key=lambda way: way[0])

    spans: list[Span] = []
    start = 0
    unknown_end = -1
    while start < len(chunk):
        _, end, is_word = best[start]
        if is_word:  # Unknown characters in a row are one unknown word.
            unknown = is_unspaced(chunk[start]) and not is_listed(chunk[start:end])
            if unknown and unknown_end == start:
                spans[-1] = (spans[-1][0], end)
            else:
                spans.append((start, end))
            unknown_end = end if unknown else -1
        start = end
    return spans


def first_version_words(chunk: str, is_listed: IsListed, spelled: bool) -> list[Span]:
    """Divide a chunk into words as tokenizer 1 does.

    A listed chunk stays whole. Otherwise punctuation goes, then quotes, then hyphens.
    """
    words = [chunk]
    if not (is_listed(chunk) or TAG.fullmatch(chunk)):
        spaced = "".join(x if is_solid(x) or x in "'-_" else " " for x in chunk)
        words = [word.strip("-_") for word in spaced.split() if word.strip("-_'")]
    spans = []
    end = 0
    for word in words:
        forms = [[word], [word.strip("'")]]
        if not spelled:
            forms.append(word.split("-"))
        is_quoted = word[0] == word[-1] == "'"
        unknown = forms[1] if is_quoted else forms[0]
        for part in next((form for form in forms if all(map(is_listed, form))), unknown):
            start = chunk.index(part, end)
            end = start + len(part)
            spans.append((start, end))
    return spans


def _by_script(chunk: str, tokenizer: Tokenizer) -> list[Span]:
    """Return the chunk's words, with each character of an unspaced script as one of its own."""
    spans = []
    for start, end in tokenizer.words(chunk):
        for at in range(start + 1, end):
            is_mark = unicodedata.category(chunk[at]) in ("Mn", "Mc", "Cf")
            if not is_mark and (is_unspaced(chunk[at]) or is_unspaced(chunk[at - 1])):
                spans.append((start, at))
                start = at
        spans.append((start, end))
    return spans


def _is_droppable(chunk: str, at: int, letters: str) -> bool:
    """Return whether a character of a word may turn out to be punctuation."""
    mark = chunk[at]
    before = chunk[max(0, at - 2) : at]
    after = chunk[at + 1 : at + 3]
    if mark in JOINERS or unicodedata.category(mark) == "Cf":
        return mark in JOINERS or not (before and after)
    if is_solid(mark):
        return mark in "<>|~♪" and not (before and after)
    if not any(map(is_solid, after)):
        return mark != "%"
    if not is_solid(before[-1:]):
        return mark not in letters or mark == "‘"
    # A space may have been forgotten, unless a single letter stands on one side.
    between_words = re.fullmatch(r"[^\W\d]{4}", before + after)
    return mark in LETTER_MARKS and mark not in letters and bool(between_words)


def _sum(first: Cost, second: Cost) -> Cost:
    return first[0] + second[0], first[1] + second[1], first[2] + second[2]
