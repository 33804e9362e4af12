"""Writing ELAN annotation files."""

import mimetypes
import re
from collections.abc import Mapping, Sequence
from datetime import datetime, timezone
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from sslspeech.data.corpus import Segment

SCHEMA = {
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:noNamespaceSchemaLocation": "http://www.mpi.nl/tools/elan/EAFv3.0.xsd",
}
TIER_TYPE = "sslspeech"
NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

Tiers = Mapping[str, Sequence[Segment]]


def format_elan(tiers: Tiers, duration: float, audio: Path | None = None) -> str:
    """An `.eaf` file that is linked to `audio`. Overlaps within a tier are trimmed."""
    date = datetime.now(timezone.utc).isoformat(timespec="seconds")
    facts = {"AUTHOR": "", "DATE": date, "FORMAT": "3.0", "VERSION": "3.0"}
    document = Element("ANNOTATION_DOCUMENT", facts | SCHEMA)
    header = SubElement(document, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
    if audio is not None:
        kind = mimetypes.guess_type(audio.name)[0] or "audio/*"
        SubElement(header, "MEDIA_DESCRIPTOR", MEDIA_URL=audio.absolute().as_uri(), MIME_TYPE=kind)
    SubElement(document, "TIME_ORDER")
    return format_elan_with(document, tiers, duration)


def format_elan_with(document: Element, tiers: Tiers, duration: float) -> str:
    """All that an ELAN document holds, with `tiers` added to it under names that it lacks."""
    header, order = document.find("HEADER"), document.find("TIME_ORDER")
    assert header is not None
    assert order is not None
    names = (x.get(key, "") for x in document.iter() for key in ("ANNOTATION_ID", "TIME_SLOT_ID"))
    number = max((int(x) for name in names for x in re.findall(r"\d+$", name)), default=0)
    place = 1 + max(i for i, x in enumerate(document) if x.tag in ("TIME_ORDER", "TIER"))

    added = []
    for name, segments in tiers.items():
        added.append(tier := Element("TIER", LINGUISTIC_TYPE_REF=TIER_TYPE, TIER_ID=_legal(name)))
        for start, end, label in _in_milliseconds(segments, duration):
            slots = {"TIME_SLOT_REF1": f"ts{number + 1}", "TIME_SLOT_REF2": f"ts{number + 2}"}
            for slot, time in zip(slots.values(), (start, end), strict=True):
                SubElement(order, "TIME_SLOT", TIME_SLOT_ID=slot, TIME_VALUE=str(time))
            number += 2
            attributes = {"ANNOTATION_ID": f"a{number}", **slots}
            timed = SubElement(SubElement(tier, "ANNOTATION"), "ALIGNABLE_ANNOTATION", attributes)
            SubElement(timed, "ANNOTATION_VALUE").text = _legal(label)
    if document.find(f"LINGUISTIC_TYPE[@LINGUISTIC_TYPE_ID='{TIER_TYPE}']") is None:
        added.append(
            Element("LINGUISTIC_TYPE", LINGUISTIC_TYPE_ID=TIER_TYPE, TIME_ALIGNABLE="true")
        )
    document[place:place] = added

    # ELAN numbers its next annotation from this.
    last = header.find("PROPERTY[@NAME='lastUsedAnnotationId']")
    if last is None:
        last = SubElement(header, "PROPERTY", NAME="lastUsedAnnotationId")
    last.text = str(number)
    ElementTree.indent(document, "    ")
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(document, "unicode")}\n'


def _in_milliseconds(segments: Sequence[Segment], duration: float) -> list[tuple[int, int, str]]:
    spans, reached = [], 0
    for segment in sorted(segments, key=lambda segment: segment.start):
        start = max(reached, round(1000 * segment.start))
        end = round(1000 * min(duration, segment.end))
        if start < end and segment.label is not None:
            spans.append((start, end, segment.label))
            reached = end
    return spans


def _legal(text: str) -> str:
    return NOT_IN_XML.sub("\ufffd", text)
