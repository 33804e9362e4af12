"""Writing drafts into a file's empty segments, and changing nothing else that it holds."""

import re
from collections.abc import Mapping
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

from sslspeech.data.annotations import drafts
from sslspeech.data.annotations.drafts import DraftMark
from sslspeech.data.annotations.files import read_transcript
from sslspeech.data.annotations.textgrid import TOKEN
from sslspeech.data.annotations.tiers import Annotation
from sslspeech.data.corpus import Segment, Utterance
from sslspeech.data.formats.textgrid_output import TierTokens, format_tokens, quoted
from sslspeech.data.text import read_verbatim
from sslspeech.errors import InputError

SAME_TIME = 1e-6
EMPTY_VALUE = r"\s*<ANNOTATION_VALUE\s*(?:/>|>\s*</ANNOTATION_VALUE\s*>)"
ATTRIBUTES = r"""(?:[^>"']|"[^"]*"|'[^']*')*"""

Place = tuple[str, int]  # A tier's name, and the number of a segment on it.


def filled_text(path: Path, texts: Mapping[Utterance, str], encoding: str | None) -> str:
    """Return an ELAN file or a TextGrid, with these of its utterances given their texts."""
    source = _declaring_utf_8(read_verbatim(path, encoding))
    if not any(texts.values()):
        return source
    annotation = read_transcript(path, encoding, next(iter(texts)).audio)
    tiers = {tier.name: tier for tier in annotation.tiers}
    values: dict[Place, str] = {}
    marks = list(annotation.marks)
    for utterance, text in texts.items():
        tier = tiers[utterance.tier or ""]
        for number, segment in enumerate(tier.segments):
            is_here = abs(max(0, segment.start) - utterance.start) < SAME_TIME
            if text and is_here and segment.end == utterance.end and not segment.label:
                values[tier.name, number] = text
                marks.append(DraftMark.of(Segment(segment.start, segment.end, text)))
    if annotation.blank_pauses:
        return _filled_textgrid(source, annotation, values, marks)
    source = _filled_elan(path, source, annotation, values)
    return _with_property(
        source, drafts.ELAN_PROPERTY, drafts.format_marks(marks, annotation.origin)
    )


def _filled_elan(
    path: Path, source: str, annotation: Annotation, values: Mapping[Place, str]
) -> str:
    tiers = {tier.name: tier for tier in annotation.tiers}
    last_id = max(map(int, re.findall(r"""ANNOTATION_ID=["']a(\d+)""", source)), default=0)
    for (name, number), text in values.items():
        key = tiers[name].ids[number]
        value = f"<ANNOTATION_VALUE>{escape(text)}</ANNOTATION_VALUE>"
        if key.is_its_own:
            pattern = rf"({_opening('[A-Z]+_ANNOTATION', 'ANNOTATION_ID', key.id)}){EMPTY_VALUE}"
            match = _found(pattern, source, path)
            space = re.match(r"\s*", source[match.end(1) :])
            start = match.end(1) + (space.end() if space else 0)
            source = source[:start] + value + source[match.end() :]
            continue
        # The tier has no annotation under this one of its parent yet.
        last_id += 1
        child = f'<REF_ANNOTATION ANNOTATION_ID="a{last_id}" ANNOTATION_REF={quoteattr(key.id)}>'
        added = f"<ANNOTATION>{child}{value}</REF_ANNOTATION></ANNOTATION>"
        opening = _found(_opening("TIER", "TIER_ID", key.tier), source, path)
        source = _with_child(source, opening, "TIER", added)
        source = _with_property(source, "lastUsedAnnotationId", str(last_id))
    return source


def _declaring_utf_8(source: str) -> str:
    return re.sub(r"""\A(<\?xml[^>]*encoding=["'])(?!(?i:utf-8))[^"']*""", r"\1UTF-8", source)


def _opening(tag: str, attribute: str, value: str) -> str:
    """Return a pattern for the opening tag of the element whose attribute has this value."""
    spellings = "|".join(re.escape(x) for x in (escape(value), escape(value, {'"': "&quot;"})))
    return rf"""<{tag}(?=\s){ATTRIBUTES}?\s{attribute}\s*=\s*["'](?:{spellings})["']{ATTRIBUTES}>"""


def _found(pattern: str, source: str, path: Path) -> re.Match[str]:
    if not (match := re.search(pattern, source)):
        raise InputError(f"{path} is laid out so that it cannot be filled; save it again in ELAN")
    return match


def _with_child(source: str, opening: re.Match[str], tag: str, child: str) -> str:
    """Return the document with a last child added to the element that has this opening tag."""
    if opening[0].endswith("/>"):
        return f"{source[: opening.end() - 2]}>{child}</{tag}>{source[opening.end() :]}"
    end = len(source[: source.index(f"</{tag}", opening.end())].rstrip())
    indent = re.match(r"\s*", source[opening.end() :])
    return source[:end] + (indent[0] if indent else "") + child + source[end:]


def _with_property(source: str, name: str, value: str) -> str:
    element = f'<PROPERTY NAME="{name}">{value}</PROPERTY>'
    if former := re.search(rf"{_opening('PROPERTY', 'NAME', name)}(?:[^<]*</PROPERTY>)?", source):
        return source[: former.start()] + element + source[former.end() :]
    header = re.search(rf"<HEADER{ATTRIBUTES}>", source)
    return _with_child(source, header, "HEADER", element) if header else source


def _filled_textgrid(
    source: str, annotation: Annotation, values: Mapping[Place, str], marks: list[DraftMark]
) -> str:
    """Return the filled TextGrid in Praat's long form, with other times and texts as spelled."""
    tokens = (match[0] for match in TOKEN.finditer(source) if match.lastindex)
    _, _, start, end, count = (next(tokens) for _ in range(5))
    names = (tier.name for tier in annotation.tiers)
    tiers: list[TierTokens] = []
    for _ in range(int(float(count))):
        *head, size = (next(tokens) for _ in range(5))
        width = 3 if head[0] == '"IntervalTier"' else 2
        items = [[next(tokens) for _ in range(width)] for _ in range(int(float(size)))]
        if width == 2 and any(drafts.POINT_LABEL.fullmatch(item[1][1:-1]) for item in items):
            continue
        name = next(names)
        for number, item in enumerate(items):
            if (name, number) in values:
                item[-1] = quoted(values[name, number])
        tiers.append((head, items))
    points = [[str(point.start), f'"{point.label}"'] for point in drafts.as_points(marks)]
    tiers.append((['"TextTier"', f'"{drafts.TEXTGRID_TIER}"', start, end], points))
    return format_tokens(start, end, tiers)
