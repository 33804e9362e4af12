"""Transcriber's `.trs`."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from xml.etree.ElementTree import Element

from sslspeech.data.annotations.safe_xml import parse_xml
from sslspeech.data.annotations.tiers import Annotation, checked_segment, speaker_tiers
from sslspeech.data.corpus import Segment
from sslspeech.data.tables.labels import clean_name
from sslspeech.data.tables.numbers import parse_number
from sslspeech.errors import InputError


def parse_transcriber(path: Path, text: str) -> Annotation:
    """Parse a `.trs` file into a tier per speaker, with a segment between each two time marks."""
    root = parse_xml(path, text)
    if root.tag != "Trans":
        raise InputError(f"{path} is not a Transcriber file")
    names = {x.get("id", ""): clean_name(x.get("name", "")) for x in root.iter("Speaker")}
    turns = (part for turn in root.iter("Turn") for part in _parts(path, turn, names))
    return Annotation(speaker_tiers(turns), [root.get("audio_filename", "")])


def _parts(
    path: Path, turn: Element, names: Mapping[str, str]
) -> Iterator[tuple[str | None, Segment]]:
    """Yield the speaker and the segment of each part of a turn.

    In a turn of several speakers, `Who` says whose words follow.
    """
    speakers = {
        str(number): names.get(key) or key
        for number, key in enumerate(turn.get("speaker", "").split(), 1)
    }
    speaker = speakers.get("1")
    edges = [turn.get("startTime", "")]
    texts = {(0, speaker): turn.text or ""}
    for child in turn:
        if child.tag == "Sync":
            edges.append(child.get("time", ""))
        if child.tag == "Who":
            speaker = speakers.get(child.get("nb", ""))
        key = len(edges) - 1, speaker
        texts[key] = f"{texts.get(key, '')} {_noise(child)} {child.tail or ''}"
    edges.append(turn.get("endTime", ""))
    for (index, speaker), text in texts.items():
        if text.strip():
            start, end = (parse_number(x.replace(",", "."), ".") for x in edges[index : index + 2])
            yield speaker, checked_segment(f"{path}, the turn at {edges[0]} s", start, end, text)


def _noise(element: Element) -> str:
    """Return the tag for a noise between words, or "" for comments and events about words."""
    alone = element.get("extent", "instantaneous") == "instantaneous"
    is_noise = element.tag == "Event" and element.get("type", "noise") == "noise"
    return f"[{element.get('desc', '').strip('[] ') or 'noise'}]" if is_noise and alone else ""
