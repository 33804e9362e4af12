"""ELAN's `.eaf`."""

from pathlib import Path
from urllib.parse import unquote
from xml.etree.ElementTree import Element

from sslspeech.data.annotations.first_marks import ELAN_PROPERTY, parse_property
from sslspeech.data.annotations.safe_xml import parse_xml
from sslspeech.data.annotations.tiers import Annotation, ElanId, Tier, checked_segment
from sslspeech.data.audio import is_audio, is_container
from sslspeech.data.corpus import Segment
from sslspeech.data.formats.file_names import fold
from sslspeech.data.tables.labels import clean_name
from sslspeech.data.tables.numbers import parse_number
from sslspeech.errors import InputError

Times = tuple[float, float]


def parse_elan(path: Path, text: str, audio: Path | None = None) -> Annotation:
    """Parse an ELAN file into its tiers, parents first, with times in `audio`.

    Subdivisions share their parent's time.
    """
    root = parse_xml(path, text)
    if root.tag != "ANNOTATION_DOCUMENT":
        raise InputError(f"{path} is not an ELAN file")
    origin = origin_of(root, audio)
    types = {kind.get("LINGUISTIC_TYPE_ID"): kind.attrib for kind in root.iter("LINGUISTIC_TYPE")}
    slots = {
        slot.get("TIME_SLOT_ID", ""): round(origin + parse_number(value, ".") / 1000, 7)
        for slot in root.iter("TIME_SLOT")
        if (value := slot.get("TIME_VALUE"))
    }
    tiers: dict[str, Tier] = {}
    times: dict[str, Times] = {}
    omissions: list[str] = []
    for element in _parents_first(path, root):
        name = element.get("TIER_ID", "")
        parent = tiers.get(element.get("PARENT_REF", ""))
        has_estimated_slots = _time_aligned(element, slots, times)
        has_shared_times = _time_references(element, times)
        kind = types.get(element.get("LINGUISTIC_TYPE_REF"), {})
        segments: list[tuple[Segment, ElanId]] = []
        for item in element.iterfind("ANNOTATION/*"):
            key = item.get("ANNOTATION_ID", "")
            label = item.findtext("ANNOTATION_VALUE", "")
            if key in times:
                segment = checked_segment(f"{path}, annotation {key}", *times[key], label)
                segments.append((segment, ElanId(name, key, True)))
            elif label.strip():
                omissions.append(f"annotation {key} of the tier {name!r} has no time")
        if parent and kind.get("CONSTRAINTS") == "Symbolic_Association":
            segments += _missing_children(element, parent)
        segments.sort(key=lambda pair: pair[0].start)
        tiers[name] = Tier(
            clean_name(name),
            tuple(segment for segment, _ in segments),
            clean_name(element.get("PARTICIPANT", "")) or (parent.speaker if parent else None),
            parent.name if parent else None,
            element.get("LINGUISTIC_TYPE_REF"),
            estimated=has_estimated_slots or has_shared_times or bool(parent and parent.estimated),
            coded=bool(kind.get("CONTROLLED_VOCABULARY_REF")),
            ids=tuple(key for _, key in segments),
        )
    links = list(root.iter("MEDIA_DESCRIPTOR"))
    if audio and link_to(root, audio) is None:
        omissions += [
            f"the offset of {_offset(link):g} s is for {_names(link)[0].name}, and is not applied"
            for link in links
            if _offset(link) and _names(link)
        ]
    media = [name.name for link in links for name in _names(link)]
    marks = parse_property(root.findtext(f"HEADER/PROPERTY[@NAME='{ELAN_PROPERTY}']", ""), origin)
    return Annotation(list(tiers.values()), media, omissions, first_marks=marks, origin=origin)


def _missing_children(tier: Element, parent: Tier) -> list[tuple[Segment, ElanId]]:
    """Return a blank segment for each of the parent's annotations that has none on this tier."""
    referred = {item.get("ANNOTATION_REF") for item in tier.iterfind("ANNOTATION/REF_ANNOTATION")}
    return [
        (Segment(segment.start, segment.end, None), ElanId(tier.get("TIER_ID", ""), key.id, False))
        for segment, key in zip(parent.segments, parent.ids, strict=True)
        if key.is_its_own and key.id not in referred
    ]


def origin_of(document: Element, audio: Path | None) -> float:
    """Return the second of `audio` at which the document's time starts."""
    link = link_to(document, audio)
    return 0.0 if link is None else _offset(link)


def link_to(document: Element, audio: Path | None) -> Element | None:
    """Return the media link with the recording's name, or else its stem, or else the only sound.

    Without `audio`, return the first link to a sound. Return None if no link fits.
    """
    links = [link for link in document.iter("MEDIA_DESCRIPTOR") if _names(link)]
    sounds = [x for x in links if is_audio(_names(x)[0]) and not is_container(_names(x)[0])]
    for part in ("name", "stem") if audio else ():
        for link in [*sounds, *links]:
            if any(fold(getattr(x, part)) == fold(getattr(audio, part)) for x in _names(link)):
                return link
    return sounds[0] if len(sounds) == 1 or (sounds and not audio) else None


def spellings_of(url: str) -> list[str]:
    """Return what a link may mean: ELAN leaves percent signs as they are, and others escape."""
    return list(dict.fromkeys(x.replace("\\", "/") for x in (url, unquote(url)) if x))


def _names(link: Element) -> list[Path]:
    urls = (link.get(key, "") for key in ("RELATIVE_MEDIA_URL", "MEDIA_URL"))
    return [Path(spelling) for url in urls for spelling in spellings_of(url)]


def _offset(link: Element) -> float:
    return parse_number(link.get("TIME_ORIGIN") or "0", ".") / 1000


def _parents_first(path: Path, root: Element) -> list[Element]:
    waiting = root.findall("TIER")
    ordered: list[Element] = []
    while waiting:
        names = {tier.get("TIER_ID", "") for tier in waiting}
        ready = next((tier for tier in waiting if tier.get("PARENT_REF") not in names), None)
        if ready is None:
            raise InputError(f"{path}: the tier {min(names)!r} depends on itself")
        waiting.remove(ready)
        ordered.append(ready)
    return ordered


def _time_aligned(tier: Element, slots: dict[str, float], times: dict[str, Times]) -> bool:
    """Add the times of annotations with slots to `times`, and return whether any is estimated."""
    items = tier.findall("ANNOTATION/ALIGNABLE_ANNOTATION")
    ends = [(x.get("TIME_SLOT_REF1", ""), x.get("TIME_SLOT_REF2", "")) for x in items]
    following = dict(ends)
    estimated = False
    for first in [start for start, end in ends if start in slots and end not in slots]:
        chain = [following[first]]
        while chain[-1] not in slots and chain[-1] in following and len(chain) <= len(ends):
            chain.append(following[chain[-1]])
        if chain[-1] in slots:
            step = (slots[chain[-1]] - slots[first]) / len(chain)
            estimated = True
            slots |= {slot: slots[first] + n * step for n, slot in enumerate(chain[:-1], 1)}
    for item, (start, end) in zip(items, ends, strict=True):
        if start in slots and end in slots:
            times[item.get("ANNOTATION_ID", "")] = slots[start], slots[end]
    return estimated


def _time_references(tier: Element, times: dict[str, Times]) -> bool:
    """Add the times of annotations that refer to others, and return whether any share a parent."""
    children: dict[str, list[Element]] = {}
    for item in tier.iterfind("ANNOTATION/REF_ANNOTATION"):
        children.setdefault(item.get("ANNOTATION_REF", ""), []).append(item)
    for parent in children.keys() & times.keys():
        start, end = times[parent]
        keys = _linked_order(children[parent])
        edges = [start + (end - start) * n / len(keys) for n in range(len(keys))] + [end]
        times |= {key: (edges[n], edges[n + 1]) for n, key in enumerate(keys)}
    return any(len(siblings) > 1 for siblings in children.values())


def _linked_order(items: list[Element]) -> list[str]:
    """Return the annotations' ids as each names the one before it, or else in the file's order."""
    after = {item.get("PREVIOUS_ANNOTATION"): item.get("ANNOTATION_ID", "") for item in items}
    keys = []
    key = after.pop(None, None)
    while key is not None:
        keys.append(key)
        key = after.pop(key, None)
    return keys if len(keys) == len(items) else [x.get("ANNOTATION_ID", "") for x in items]
