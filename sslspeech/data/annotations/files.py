"""Recognizing the format of a transcript file."""

from dataclasses import replace
from pathlib import Path

from sslspeech.data.annotations.chat import parse_chat
from sslspeech.data.annotations.columns import parse_columns
from sslspeech.data.annotations.drafts import Drafts
from sslspeech.data.annotations.elan import parse_elan
from sslspeech.data.annotations.labels import parse_labels
from sslspeech.data.annotations.plain_text import parse_plain_text
from sslspeech.data.annotations.subtitles import TIMING, parse_subtitles
from sslspeech.data.annotations.textgrid import parse_textgrid
from sslspeech.data.annotations.tiers import Annotation, Tier, with_unique_names
from sslspeech.data.annotations.toolbox import is_toolbox, parse_toolbox
from sslspeech.data.annotations.transcriber import parse_transcriber
from sslspeech.data.text import read_text

PLAIN_SUFFIXES = (".txt", ".lab")
# Of several files beside one recording, the first of these is read.
SUFFIXES = (*PLAIN_SUFFIXES, ".textgrid", ".eaf", ".trs", ".cha", ".vtt", ".srt", ".tbt")


def read_transcript(
    path: Path, encoding: str | None = None, audio: Path | None = None
) -> Annotation:
    """Read a transcript file of any format. Some formats' times depend on `audio`."""
    text = read_text(path, encoding)
    annotation = _parse(path, text, audio) or parse_plain_text(text)
    drafts = Drafts(annotation.marks)
    tiers = []
    for tier in with_unique_names(annotation.tiers):
        drafted = sum(map(drafts.holds, tier.labeled))
        tiers.append(replace(tier, drafted=2 * drafted > len(tier.labeled)))
    return replace(annotation, tiers=tiers)


def read_tiers(path: Path, encoding: str | None = None, audio: Path | None = None) -> list[Tier]:
    """Return every tier of a file, in order; none if it is plain text."""
    return list(read_transcript(path, encoding, audio).tiers)


def _parse(path: Path, text: str, audio: Path | None) -> Annotation | None:
    """Parse a file in the format that its content or its name shows. Return None for plain text."""
    suffix = path.suffix.lower()
    head = text[:2000].lstrip()
    is_xml = head.startswith(("<?xml", "<!DOCTYPE"))
    if head.startswith('File type = "ooText') or suffix == ".textgrid":
        return parse_textgrid(path, text)
    if (is_xml and "<ANNOTATION_DOCUMENT" in head) or suffix == ".eaf":
        return parse_elan(path, text, audio)
    if (is_xml and "<Trans" in head) or suffix == ".trs":
        return parse_transcriber(path, text)
    if head.startswith(("@UTF8", "@Begin")) or suffix == ".cha":
        return parse_chat(path, text, audio)
    if any(map(TIMING.fullmatch, head.split("\n")[:8])) or suffix in (".srt", ".vtt"):
        return parse_subtitles(path, text)
    if is_toolbox(text):
        return parse_toolbox(path, text)
    return parse_columns(path, text) or parse_labels(path, text, audio)
