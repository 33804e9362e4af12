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
from sslspeech.data.annotations.tiers import Tier
from sslspeech.data.audio import VIDEO_SUFFIXES, audio_info
from sslspeech.data.corpus import Segment

SCHEMA = {
    "xmlns:xsi": "http://www.w3.org/2001/XMLSchema-instance",
    "xsi:noNamespaceSchemaLocation": "http://www.mpi.nl/tools/elan/EAFv3.0.xsd",
}
SCHEMA_ORDER = (
    *("LICENSE", "HEADER", "TIME_ORDER", "TIER"),
    *("LINGUISTIC_TYPE", "LOCALE", "LANGUAGE", "CONSTRAINT"),
)
TIER_TYPE = "sslspeech"
INCLUDED = "Included_In"
MIME_TYPES = {
    ".wav": "audio/x-wav",  # ELAN draws a waveform for this type alone.
    ".mp4": "video/mp4",
    ".mov": "video/quicktime",
    ".mpg": "video/mpeg",
}
NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def new_document() -> Element:
    """Return the root of a new `.eaf` file without tiers."""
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
    audio_link = link_to(document, audio)
    for link in header.iter("MEDIA_DESCRIPTOR"):
        routes = spellings_of(link.get("RELATIVE_MEDIA_URL", ""))
        moved = (old_folder / route for route in routes if old_folder)
        path = next((x for x in moved if x.is_file()), None)
        if link is audio_link and (path is None or path.name == audio.name):
            path = audio
            link.set("MIME_TYPE", _mime_type(audio))
        if path:
            # ELAN takes a percent sign literally, so nothing is escaped.
            absolute = path.resolve().as_posix()
            scheme = "file:" if absolute.startswith("//") else "file:///"
            link.set("MEDIA_URL", legal_in_xml(scheme + re.sub("^/(?!/)", "", absolute)))
            with suppress(ValueError):  # No path leads from one Windows drive to another.
                route = Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
                route = route if route.startswith("../") else f"./{route}"
                link.set("RELATIVE_MEDIA_URL", legal_in_xml(route))


def _mime_type(media: Path) -> str:
    """Return the type as ELAN names it. The `mimetypes` module differs between systems."""
    suffix = media.suffix.lower()
    return MIME_TYPES.get(suffix, "video/*" if suffix in VIDEO_SUFFIXES else "audio/*")


def format_elan(
    document: Element,
    tiers: Sequence[Tier],
    duration: float,
    origin: float = 0.0,
) -> str:
    """Return the document with `tiers` added, under names that it lacks. Overlaps are trimmed.

    A tier with a parent is included in that, so its segments must lie within the parent's.

    Args:
        origin: The second of the recording at which the document's time starts.
    """
    header = _part(document, "HEADER")
    order = _part(document, "TIME_ORDER")
    names = (x.get(key, "") for x in document.iter() for key in ("ANNOTATION_ID", "TIME_SLOT_ID"))
    number = max((int(x) for name in names for x in re.findall(r"\d+$", name)), default=0)

    for tier in sorted(tiers, key=lambda tier: (tier.points, bool(tier.parent))):
        element = _add_tier(document, tier)
        for start, end, label in _in_milliseconds(tier.segments, duration, origin):
            slots = {"TIME_SLOT_REF1": f"ts{number + 1}", "TIME_SLOT_REF2": f"ts{number + 2}"}
            for slot, time in zip(slots.values(), (start, end), strict=True):
                SubElement(order, "TIME_SLOT", TIME_SLOT_ID=slot, TIME_VALUE=str(time))
            number += 2
            attributes = {"ANNOTATION_ID": f"a{number}", **slots}
            timed = SubElement(
                SubElement(element, "ANNOTATION"), "ALIGNABLE_ANNOTATION", attributes
            )
            SubElement(timed, "ANNOTATION_VALUE").text = legal_in_xml(label)

    _set_property(header, "lastUsedAnnotationId", str(number))  # ELAN numbers its next from this.
    ElementTree.indent(document, "    ")
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(document, "unicode")}\n'


def new_elan_file(audio: Path, folder: Path, tiers: Sequence[Tier]) -> str:
    """Return a file of these tiers alone, which links their recording from `folder`."""
    document = new_document()
    link_media(document, audio, folder, None)
    return format_elan(document, tiers, audio_info(audio)[1])


def _add_tier(document: Element, tier: Tier) -> Element:
    """Add an empty tier, with its type and its constraint if the document lacks those."""
    kind = {"LINGUISTIC_TYPE_ID": TIER_TYPE, "TIME_ALIGNABLE": "true"}
    element = Element("TIER", TIER_ID=legal_in_xml(tier.name))
    if tier.speaker:
        element.set("PARTICIPANT", legal_in_xml(tier.speaker))
    if tier.parent:
        kind |= {"LINGUISTIC_TYPE_ID": f"{TIER_TYPE} part", "CONSTRAINTS": INCLUDED}
        element.set("PARENT_REF", legal_in_xml(tier.parent))
        if document.find(f"CONSTRAINT[@STEREOTYPE='{INCLUDED}']") is None:
            _insert(
                document,
                Element("CONSTRAINT", DESCRIPTION="Within the parent", STEREOTYPE=INCLUDED),
            )
    type_id = kind["LINGUISTIC_TYPE_ID"]
    if document.find(f"LINGUISTIC_TYPE[@LINGUISTIC_TYPE_ID='{type_id}']") is None:
        _insert(document, Element("LINGUISTIC_TYPE", kind))
    element.set("LINGUISTIC_TYPE_REF", type_id)
    _insert(document, element)
    return element


def _insert(document: Element, element: Element) -> None:
    """Put an element after the last of its kind, in the order that the schema sets."""
    earlier = SCHEMA_ORDER[: SCHEMA_ORDER.index(element.tag) + 1]
    places = (at for at, child in enumerate(document, 1) if child.tag in earlier)
    document.insert(max(places, default=0), element)


def _set_property(header: Element, name: str, value: str) -> None:
    if (element := header.find(f"PROPERTY[@NAME='{name}']")) is None:
        element = SubElement(header, "PROPERTY", NAME=name)
    element.text = value


def _part(document: Element, tag: str) -> Element:
    if (element := document.find(tag)) is None:
        element = Element(tag)
        _insert(document, element)
    return element


def _in_milliseconds(
    segments: Sequence[Segment], duration: float, origin: float
) -> list[tuple[int, int, str]]:
    spans = []
    reached = 0
    for segment in sorted(segments, key=lambda segment: segment.start):
        start = max(reached, round(1000 * (segment.start - origin)))
        end = round(1000 * (min(duration, segment.end) - origin))
        if segment.start == segment.end:  # A point becomes one millisecond.
            end += 1
        if start < end and segment.label is not None:
            spans.append((start, end, segment.label))
            reached = end
    return spans


def legal_in_xml(text: str) -> str:
    """Return text with each character that XML cannot hold replaced."""
    return NOT_IN_XML.sub("\ufffd", text)
