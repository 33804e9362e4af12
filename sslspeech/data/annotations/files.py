"""Recognizing the format of a transcript file."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from sslspeech.data.annotations.chat import parse_chat
from sslspeech.data.annotations.columns import parse_columns
from sslspeech.data.annotations.drafts import Timeline, find_drafts
from sslspeech.data.annotations.elan import parse_elan
from sslspeech.data.annotations.first_marks import parse_points, upgraded
from sslspeech.data.annotations.labels import parse_labels
from sslspeech.data.annotations.marks import from_points
from sslspeech.data.annotations.plain_text import parse_plain_text
from sslspeech.data.annotations.recorded_marks import marks_of_subtitles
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
    return _with_drafts(_parse(path, text, audio) or parse_plain_text(text))


def read_tiers(path: Path, encoding: str | None = None, audio: Path | None = None) -> list[Tier]:
    """Return every tier of a file, in order; none if it is plain text."""
    return list(read_transcript(path, encoding, audio).tiers)


def timed_by_machine(tiers: Sequence[Tier]) -> set[str]:
    """Return the names of the tiers of words or phones that a model timed, and of their scores."""
    scores = {tier.name for tier in tiers if " confidence" in tier.name}
    return scores | {name.replace(" confidence", "s") for name in scores}


def _with_drafts(annotation: Annotation) -> Annotation:
    """Return an annotation with its tiers of marks set apart, and the drafts of the others."""
    marks = list(annotation.marks)
    first_marks = list(annotation.first_marks)
    tiers: list[Tier] = []
    mark_tiers: list[Tier] = []
    for tier in with_unique_names(annotation.tiers):
        own, own_first = from_points(tier.segments), parse_points(tier.segments)
        marks += own
        first_marks += own_first
        (mark_tiers if own or own_first else tiers).append(tier)
    tokens = timed_by_machine(tiers)
    texts = {tier.name: tier.segments for tier in tiers if not (tier.name in tokens or tier.points)}
    marks += upgraded(first_marks, texts)
    drafts = find_drafts(texts, marks)
    drafted = Timeline(marks)
    for tier in (tier for tier in tiers if tier.name in tokens):
        drafts[tier.name] = {x for x in tier.labeled if any(drafted.over(x.start, x.end))}
    tiers = [replace(tier, drafts=frozenset(drafts.get(tier.name, ()))) for tier in tiers]
    return replace(annotation, tiers=tiers, marks=marks, mark_tiers=mark_tiers)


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
        subtitles = parse_subtitles(path, text)
        cues = {tier.name: tier.segments for tier in subtitles.tiers}
        return replace(subtitles, marks=marks_of_subtitles(path, cues, audio))
    if is_toolbox(text):
        return parse_toolbox(path, text)
    return parse_columns(path, text) or parse_labels(path, text, audio)
