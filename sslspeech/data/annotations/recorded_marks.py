"""The marks of drafts in files that have no place for them: subtitles, and exported corpora.

They are in the outputs record of the file's folder. Subtitles are often moved to lie beside their
recording, so their marks are also kept in the cache, under that recording's content.
"""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from sslspeech.data.annotations.drafts import SAME_EDGE, Tiers, marks_for
from sslspeech.data.annotations.marks import DraftMark, checksum, checksums, from_points
from sslspeech.data.corpus import Segment, Utterance
from sslspeech.runtime import cache
from sslspeech.runtime.outputs import Points, is_of_version_1, recorded_drafts


def record_subtitles(cues: Tiers, audio: Path) -> Points:
    """Keep the marks of drafted subtitles in the cache, and return them for the outputs record."""
    points = _as_record(marks_for(cues, ()))
    if points not in (known := _cached(audio)):
        cache.write(_entry(audio), json.dumps([*known, points]).encode())
    return points


def marks_of_subtitles(path: Path, cues: Tiers, audio: Path | None) -> list[DraftMark]:
    """Return the marks of the drafts that a file of subtitles began as, if it did."""
    if (points := recorded_drafts(path)) is not None:
        return _from_record(points)
    if is_of_version_1(path):  # That record does not tell drafts from alignments.
        return marks_for(cues, ())
    lengths = [(checksums(x.label), x.end - x.start) for tier in cues.values() for x in tier]
    for marks in map(_from_record, reversed(_cached(audio) if audio else [])):
        drafted = {mark.words: mark.end - mark.start for mark in marks}
        # Nobody else would give the same words the same length, to the millisecond.
        if any(abs(drafted.get(words, -1) - length) < SAME_EDGE / 4 for words, length in lengths):
            return marks
    return []


def record_listing(texts: Mapping[str, str]) -> Points:
    """Return, for the outputs record, the marks of a listing's drafts, which are given by id."""
    return _as_record(DraftMark.of(Segment(0, 0, text), name) for name, text in texts.items())


def with_listed_drafts(utterances: Sequence[Utterance], listing: Path) -> list[Utterance]:
    """Return a listing's utterances, with each text that is still the machine's as a draft."""
    drafted = {(mark.tier, mark.words) for mark in _from_record(recorded_drafts(listing) or [])}
    return [
        replace(u, text=None, draft=u.text)
        if drafted and (checksum(u.id), checksums(u.text)) in drafted
        else u
        for u in utterances
    ]


def _as_record(marks: Iterable[DraftMark]) -> Points:
    return [[round(mark.middle, 4), mark.label] for mark in marks]


def _from_record(points: Points) -> list[DraftMark]:
    return from_points(Segment(time, time, label) for time, label in points)


def _entry(audio: Path) -> Path:
    return cache.entry_path("drafts", cache.file_digest(audio))


def _cached(audio: Path) -> list[Points]:
    """Return the marks of each file of subtitles that was drafted for a recording."""
    with suppress(OSError):
        if stored := cache.read(_entry(audio)):
            return list(json.loads(bytes(stored)))
    return []
