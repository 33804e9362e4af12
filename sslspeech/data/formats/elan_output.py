"""Writing ELAN annotation files."""

import os
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime, timezone
from itertools import product
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

from sslspeech.data.annotations.elan import link_to, spellings_of
from sslspeech.data.audio import VIDEO_SUFFIXES
from sslspeech.data.corpus import Segment

SCHEMA = {
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:noNamespaceSchemaLocation": "http://www.mpi.nl/tools/elan/EAFv3.0.xsd",
}
TIER_TYPE = "sslspeech"
MIME_TYPES = {
    ".wav": "audio/x-wav",  # ELAN draws a waveform for this type alone.
    ".mp4": "video/mp4",
    ".mov": "video/quicktime",
    ".mpg": "video/mpeg",
}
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
    """Make the document's links hold in `folder`, and link `audio` in place of a lost original."""
    header = _part(document, "HEADER")
    if header.find("MEDIA_DESCRIPTOR") is None:
        header.insert(0, Element("MEDIA_DESCRIPTOR", MEDIA_URL=audio.name))
    own = link_to(document, audio)
    for link in header.iter("MEDIA_DESCRIPTOR"):
        routes = spellings_of(link.get("RELATIVE_MEDIA_URL", ""))
        moved = (old_folder / route for route in routes if old_folder)
        path = next((x for x in moved if x.is_file()), None)
        if link is own and (path is None or path.name == audio.name):
            path = audio
            link.set("MIME_TYPE", _mime_type(audio))
        if path:
            # ELAN takes a percent sign literally, so nothing is escaped.
            absolute = path.resolve().as_posix()
            scheme = "file:" if absolute.startswith("//") else "file:///"
            link.set("MEDIA_URL", _legal(scheme + re.sub("^/(?!/)", "", absolute)))
            with suppress(ValueError):  # No path leads from one Windows drive to another.
                route = Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
                route = route if route.startswith("../") else f"./{route}"
                link.set("RELATIVE_MEDIA_URL", _legal(route))


def _mime_type(media: Path) -> str:
    """Return the type as ELAN names it. The `mimetypes` module differs between systems."""
    suffix = media.suffix.lower()
    return MIME_TYPES.get(suffix, "video/*" if suffix in VIDEO_SUFFIXES else "audio/*")


def format_elan(document: Element, tiers: Tiers, duration: float, origin: float = 0.0) -> str:
    """Return the document with `tiers` added, under names that it lacks. Overlaps are trimmed.

    Args:
        origin: The second of the recording at which the document's time starts.
    """
    header, order = _part(document, "HEADER"), _part(document, "TIME_ORDER")
    names = (x.get(key, "") for x in document.iter() for key in ("ANNOTATION_ID", "TIME_SLOT_ID"))
    number = max((int(x) for name in names for x in re.findall(r"\d+$", name)), default=0)
    place = 1 + max(i for i, x in enumerate(document) if x.tag in ("TIME_ORDER", "TIER"))

    added = []
    for name, segments in tiers.items():
        added.append(tier := Element("TIER", LINGUISTIC_TYPE_REF=TIER_TYPE, TIER_ID=_legal(name)))
        for start, end, label in _in_milliseconds(segments, duration, origin):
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


def _in_milliseconds(
    segments: Sequence[Segment], duration: float, origin: float
) -> list[tuple[int, int, str]]:
    spans, reached = [], 0
    for segment in sorted(segments, key=lambda segment: segment.start):
        start = max(reached, round(1000 * (segment.start - origin)))
        end = round(1000 * (min(duration, segment.end) - origin)) + (segment.start == segment.end)
        if start < end and segment.label is not None:
            spans.append((start, end, segment.label))
            reached = end
    return spans


def _legal(text: str) -> str:
    return NOT_IN_XML.sub("\ufffd", text)
