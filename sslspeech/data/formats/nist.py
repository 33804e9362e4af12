"""NIST's timed transcripts: STM, with a line for each segment, and CTM, with one for each word."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path

from sslspeech.data.audio import SIDES
from sslspeech.data.corpus import Corpus, Segment, Utterance
from sslspeech.errors import InputError

_TIME = r"\d+(?:\.\d*)?|\.\d+"
_PLACE = r"(?P<recording>\S+)\s+(?P<channel>\w+)"
CTM_LINE = re.compile(
    rf"{_PLACE}\s+(?P<start>{_TIME})\s+(?P<length>{_TIME})\s+(?P<text>\S+)(\s+\S+){{0,3}}"
)
STM_LINE = re.compile(
    rf"{_PLACE}\s+(?P<speaker>\S+)\s+(?P<start>{_TIME})\s+(?P<end>{_TIME})"
    r"(\s+<[^<>\s]*>)?(\s+(?P<text>.*))?"
)
STM_TIER = "stm"  # The tier of an STM file's segments, which cover all that is to be scored.
NOT_SCORED = "ignore_time_segment_in_scoring"


def read_nist(path: Path, lines: Mapping[int, str]) -> Corpus | None:
    """Read numbered lines as STM or CTM, or return None if they are neither.

    A file that is not named as one of them needs a time with a fraction, to tell it from digits.
    """
    formats = {".ctm": (CTM_LINE, _words), ".stm": (STM_LINE, _segments)}
    named = path.suffix.lower()
    for suffix, (pattern, utterances_of) in formats.items():
        if named in formats and named != suffix:
            continue
        matches = {number: pattern.fullmatch(line) for number, line in lines.items()}
        odd = [number for number, match in matches.items() if not match]
        if odd and named == suffix:
            raise InputError(f"{path}, line {odd[0]}: this is not a line of {suffix[1:].upper()}")
        rows = [match.groupdict() for match in matches.values() if match]
        times = (row.get(key, "") for row in rows for key in ("start", "length", "end"))
        if named == suffix or (not odd and any("." in time for time in times)):
            return Corpus(path, utterances_of(path, rows), sources={path})
    return None


def _words(path: Path, rows: list[dict[str, str]]) -> list[Utterance]:
    """Return an utterance for each channel of each recording, with its timed `words`."""
    channels = _channel_numbers(row["channel"] for row in rows)
    words: dict[tuple[str, int], list[Segment]] = {}
    for row in sorted(rows, key=lambda row: float(row["start"])):
        start = float(row["start"])
        word = Segment(start, start + float(row["length"]), row["text"])
        words.setdefault((_name(row), channels[row["channel"]]), []).append(word)
    uses = Counter(name for name, _ in words)
    return [
        Utterance(
            name if uses[name] == 1 else f"{name}, channel {channel}",
            path,
            name,
            text=" ".join(word.label or "" for word in timed),
            words=tuple(timed),
            channel=channel,
            recording=name,
        )
        for (name, channel), timed in words.items()
    ]


def _segments(path: Path, rows: list[dict[str, str]]) -> list[Utterance]:
    """Return an utterance for each segment. One that is not to be scored has no text."""
    channels = _channel_numbers(row["channel"] for row in rows)
    uses = Counter(map(_name, rows))
    seen = Counter[str]()
    utterances = []
    for row in sorted(rows, key=lambda row: float(row["start"])):
        name = _name(row)
        seen[name] += 1
        text = row["text"] or ""
        utterance = Utterance(
            name if uses[name] == 1 else f"{name}-{seen[name]:04d}",
            path,
            row["speaker"],
            text=None if text.lower() == NOT_SCORED else text,
            start=float(row["start"]),
            end=float(row["end"]),
            channel=channels[row["channel"]],
            recording=name,
            tier=STM_TIER,
        )
        utterances.append(utterance)
    return utterances


def _name(row: Mapping[str, str]) -> str:
    return unicodedata.normalize("NFC", row["recording"])


def _channel_numbers(labels: Iterable[str]) -> dict[str, int]:
    """Return each channel's number from 0. NIST counts from 1 or from A, unless a file has a 0."""
    distinct = sorted(set(labels))
    first = 0 if "0" in distinct else 1
    return {
        label: int(label) - first if label.isdecimal() else SIDES.get(label.lower(), place)
        for place, label in enumerate(distinct)
    }
