"""Writing ELAN annotation files."""

import mimetypes
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timezone
from itertools import product
from pathlib import Path
from urllib.parse import unquote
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


def new_document() -> Element:
    """The root of an `.eaf` file without tiers."""
    date = datetime.now(timezone.utc).isoformat(timespec="seconds")
    facts = {"AUTHOR": "", "DATE": date, "FORMAT": "3.0", "VERSION": "3.0"}
    document = Element("ANNOTATION_DOCUMENT", facts | SCHEMA)
    SubElement(document, "HEADER", MEDIA_FILE="", TIME_UNITS="milliseconds")
    SubElement(document, "TIME_ORDER")
    return document


def rename_tiers(document: Element, names: Mapping[str, str]) -> None:
    """Give those tiers their new names, also where other tiers depend on them."""
    for tier, key in product(document.iter("TIER"), ("TIER_ID", "PARENT_REF")):
        if (name := tier.get(key, "")) in names:
            tier.set(key, names[name])


def link_media(document: Element, audio: Path, folder: Path, old_folder: Path | None) -> None:
    """Make its links hold in `folder`. A document that has none is linked to `audio`."""
    header = _part(document, "HEADER")
    if header.find("MEDIA_DESCRIPTOR") is None:
        kind = mimetypes.guess_type(audio.name)[0] or "audio/*"
        header.insert(0, Element("MEDIA_DESCRIPTOR", MEDIA_URL=audio.name, MIME_TYPE=kind))
    for link in header.iter("MEDIA_DESCRIPTOR"):
        url, relative = link.get("MEDIA_URL", ""), link.get("RELATIVE_MEDIA_URL")
        moved = old_folder / unquote(relative) if old_folder and relative else None
        path = audio if audio.name in (url, unquote(url).rpartition("/")[2]) else moved
        if path and path.is_file():
            link.set("MEDIA_URL", path.resolve().as_uri())
            with suppress(ValueError):  # No path leads from one Windows drive to another.
                route = Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
                link.set("RELATIVE_MEDIA_URL", route if route.startswith("../") else f"./{route}")


def format_elan(document: Element, tiers: Tiers, duration: float) -> str:
    """The document, with `tiers` added under names that it lacks. Overlaps in one are trimmed."""
    header, order = _part(document, "HEADER"), _part(document, "TIME_ORDER")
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


def _part(document: Element, tag: str) -> Element:
    if (found := document.find(tag)) is None:
        document.insert(int(tag != "HEADER"), found := Element(tag))
    return found


def _in_milliseconds(segments: Sequence[Segment], duration: float) -> list[tuple[int, int, str]]:
    spans, reached = [], 0
    for segment in sorted(segments, key=lambda segment: segment.start):
        start = max(reached, round(1000 * segment.start))
        end = round(1000 * min(duration, segment.end)) + (segment.start == segment.end)
        if start < end and segment.label is not None:
            spans.append((start, end, segment.label))
            reached = end
    return spans


def _legal(text: str) -> str:
    return NOT_IN_XML.sub("\ufffd", text)
