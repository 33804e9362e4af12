"""Interlinear texts of Toolbox and Shoebox, whose lines start with markers such as `\\tx`."""

import math
import re
from pathlib import Path

from sslspeech.data.annotations.speaker_labels import unkept_speakers
from sslspeech.data.annotations.tiers import Annotation, checked_segment, speaker_tiers
from sslspeech.data.tables.labels import clean_name
from sslspeech.data.tables.numbers import parse_clock
from sslspeech.errors import InputError, name_some

FIELD = re.compile(r"^\\([A-Za-z_][\w-]*)(?:[ \t]|$)", re.MULTILINE)
TEXT_MARKERS = ("tx", "t", "txt", "text", "trs", "ort", "or")  # The first that a file has is read.
RECORD_MARKERS = ("ref", "rf", "block", "elanbegin")

Record = dict[str, str]


def is_toolbox(text: str) -> bool:
    """Return whether a text starts with a marker, and most of its lines do."""
    lines = [line for line in text.split("\n") if line.strip()]
    markers = FIELD.findall(text)
    return len(markers) > 1 and bool(FIELD.match(lines[0])) and 3 * len(markers) > len(lines)


def parse_toolbox(path: Path, text: str) -> Annotation:
    """Return the text lines alone: as tiers if ELAN's export gave them times, or else as text."""
    parts = FIELD.split(text)
    pairs = zip(parts[1::2], parts[2::2], strict=True)
    fields = [(marker.lower(), clean_name(value)) for marker, value in pairs]
    markers = list(dict.fromkeys(marker for marker, _ in fields))
    if not (text_marker := next((x for x in TEXT_MARKERS if x in markers), None)):
        listed = name_some(f"\\{marker}" for marker in markers)
        raise InputError(f"{path} has Toolbox's markers ({listed}), but no \\tx line to read")
    opening = next((x for x in RECORD_MARKERS if x in markers), text_marker)

    records: list[Record] = []
    for marker, value in fields:
        if marker == opening or not records:
            records.append({})
        # A long sentence is wrapped into several lines with the same marker.
        records[-1][marker] = f"{records[-1].get(marker, '')} {value}".strip()
    records = [record for record in records if record.get(text_marker)]

    turns = []
    omissions = []
    for record in records:
        start, end = (parse_clock(record.get(key, "")) for key in ("elanbegin", "elanend"))
        if math.isnan(start) or math.isnan(end):
            omissions.append(f"the record {record.get(opening, '')!r} has no times")
        else:
            segment = checked_segment(
                f"{path}, the record at {start} s", start, end, record[text_marker]
            )
            turns.append((record.get("elanparticipant") or None, segment))
    if turns:
        return Annotation(speaker_tiers(turns), omissions=omissions)
    speakers = [record["elanparticipant"] for record in records if record.get("elanparticipant")]
    spoken = "\n".join(record[text_marker] for record in records)
    return Annotation([], omissions=unkept_speakers(speakers), text=spoken)
