"""Speakers' names at the starts of lines, as subtitles and typed interviews have them."""

import re
from collections import Counter
from collections.abc import Sequence

LABEL = re.compile(r"[->\s]*\[?([^\W\d][^:：\[\]!?<>]{0,59}?)\]?(?::(?:\s+|$)|：\s*)")
REMARK = re.compile(r"\s*\(.*\)")
MOST_WORDS = 6


def find_speakers(lines: Sequence[str]) -> set[str]:
    """Return the labels that name speakers, given the lines with which a turn may start.

    Where most lines have a label, any that could be a name is one. Otherwise it must be in
    capitals before ordinary text, or be capitalized and start several lines.
    """
    labeled = [(match[1], line) for line in lines if (match := LABEL.match(line))]
    uses = Counter(label for label, _ in labeled)
    most_are_labeled = len(labeled) > 1 and 2 * len(labeled) > len(lines)
    recurs = most_are_labeled and max(uses.values()) > 1

    def is_speaker(label: str, line: str) -> bool:
        words = REMARK.sub("", label).split()
        if not 0 < len(words) <= MOST_WORDS:
            return False
        is_capitalized = not (words[0].islower() or words[-1].islower())
        if most_are_labeled:
            is_handle = (
                recurs and len(words) <= 2 and (uses[label] > 1 or len(labeled) == len(lines))
            )
            return is_capitalized or is_handle
        return (label.isupper() and not line.isupper()) or (is_capitalized and uses[label] > 1)

    return {label for label, line in labeled if is_speaker(label, line)}


def split_speaker(line: str, speakers: set[str]) -> tuple[str | None, str]:
    """Return the one of `speakers` with whom a line starts, if any, and the rest of the line."""
    match = LABEL.match(line)
    return (match[1], line[match.end() :]) if match and match[1] in speakers else (None, line)


def unkept_speakers(names: Sequence[str]) -> list[str]:
    """Return the doubt to raise when lines without times have several speakers."""
    distinct = list(dict.fromkeys(names))
    doubt = f"the lines of {', '.join(distinct[:4])} have no times, so their speakers are not kept"
    return [doubt] if len(distinct) > 1 else []
