"""Writing drafts into a file's empty segments, and changing nothing else that it holds."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from pathlib import Path
from xml.sax.saxutils import escape, quoteattr, unescape

from sslspeech.data.annotations.drafts import marks_for
from sslspeech.data.annotations.files import read_transcript
from sslspeech.data.annotations.marks import MARKS_TIER, DraftMark, as_points
from sslspeech.data.annotations.textgrid import TOKEN, parse_textgrid
from sslspeech.data.annotations.tiers import Annotation, ElanId, free_name, with_unique_names
from sslspeech.data.corpus import Segment, Utterance
from sslspeech.data.formats.elan_output import TIER_TYPE, legal_in_xml
from sslspeech.data.formats.textgrid_output import TierTokens, format_tokens, quoted
from sslspeech.data.text import read_verbatim
from sslspeech.errors import InputError

ATTRIBUTES = r"""(?:[^>"']|"[^"]*"|'[^']*')*"""
EMPTY_ANNOTATION = re.compile(
    rf"(<[A-Z]+_ANNOTATION\s{ATTRIBUTES}>\s*)<ANNOTATION_VALUE\s*(?:/>|>\s*</ANNOTATION_VALUE\s*>)"
)

Place = tuple[str, int]  # A tier's name, and the number of a segment on it.


def filled_text(path: Path, texts: Mapping[Utterance, str], encoding: str | None) -> str:
    """Return an ELAN file or a TextGrid, with these of its utterances given their texts.

    The file is read anew, so a segment that has been typed in or moved meanwhile is left alone.
    """
    source = _declaring_utf_8(read_verbatim(path, encoding))
    if not any(texts.values()):
        return source
    annotation = read_transcript(path, encoding, next(iter(texts)).audio)
    by_times = {(u.tier, u.start, u.end): text for u, text in texts.items() if text}
    values: dict[Place, str] = {}
    drafted: dict[str, list[Segment]] = {}
    for tier in annotation.tiers:
        for number, blank in enumerate(tier.segments):
            text = by_times.get((tier.name, max(0.0, blank.start), blank.end))
            if text and not blank.label:
                values[tier.name, number] = text
                drafted.setdefault(tier.name, []).append(Segment(blank.start, blank.end, text))
    marks = marks_for(drafted, (x for tier in annotation.tiers for x in tier.typed))
    if not marks:
        return source
    if annotation.blank_pauses:
        return _filled_textgrid(path, source, annotation, values, marks)
    tiers = {tier.name: tier for tier in annotation.tiers}
    document = _ElanText(path, source)
    document.set_values({tiers[name].ids[number]: text for (name, number), text in values.items()})
    document.add_marks(marks, annotation)
    return document.finished()


class _ElanText:
    """An ELAN file's text, which is edited as text so that the rest of it stays byte for byte."""

    def __init__(self, path: Path, text: str) -> None:
        self._path = path
        self._text = text
        numbers = re.findall(r"""(?:ANNOTATION|TIME_SLOT)_ID\s*=\s*["'][^"'\d]*(\d+)""", text)
        self._numbers = count(max(map(int, numbers), default=0) + 1)

    def set_values(self, values: Mapping[ElanId, str]) -> None:
        """Give these annotations their values, and add those that their tiers lack."""
        waiting = {key.id: text for key, text in values.items() if key.is_its_own}

        def filled(empty: re.Match[str]) -> str:
            name = re.search(r"""\sANNOTATION_ID\s*=\s*(["'])(.*?)\1""", empty[1])
            text = name and waiting.pop(unescape(name[2]), None)
            return empty[1] + _value(text) if text else empty[0]

        self._text = EMPTY_ANNOTATION.sub(filled, self._text)
        if waiting:
            raise self._odd_layout()
        added: dict[str, list[str]] = {}
        for key, text in values.items():
            if not key.is_its_own:
                reference = f"ANNOTATION_REF={quoteattr(key.id)}"
                added.setdefault(key.tier, []).append(self._annotation("REF", reference, text))
        for tier, annotations in added.items():
            self._append("TIER", annotations, _having("TIER_ID", tier))

    def add_marks(self, marks: Sequence[DraftMark], annotation: Annotation) -> None:
        """Put the marks on the file's tier of marks, which is added if there is none."""
        former = next((tier for tier in annotation.mark_tiers if not tier.parent), None)
        name = former.ids[0].tier if former else self._add_tier(annotation)
        slots, annotations = [], []
        for point in as_points(marks, (x.start for x in (former.segments if former else ()))):
            start = max(0, round(1000 * (point.start - annotation.origin)))
            references = []
            for side, time in enumerate((start, start + 1), 1):
                slot = f"ts{next(self._numbers)}"
                slots.append(f'<TIME_SLOT TIME_SLOT_ID="{slot}" TIME_VALUE="{time}"/>')
                references.append(f'TIME_SLOT_REF{side}="{slot}"')
            label = point.label or ""
            annotations.append(self._annotation("ALIGNABLE", " ".join(references), label))
        self._append("TIME_ORDER", slots)
        self._append("TIER", annotations, _having("TIER_ID", name))

    def finished(self) -> str:
        """Return the text, in which ELAN can tell the number of its next annotation."""
        last_used = rf"(<PROPERTY{_having('NAME', 'lastUsedAnnotationId')}{ATTRIBUTES}>)[^<]*"
        return re.sub(last_used, rf"\g<1>{next(self._numbers)}", self._text)

    def _add_tier(self, annotation: Annotation) -> str:
        """Add an empty last tier for marks, and return its name."""
        name = free_name(MARKS_TIER, {x.name for x in (*annotation.tiers, *annotation.mark_tiers)})
        added = f'\n    <TIER LINGUISTIC_TYPE_REF="{TIER_TYPE}" TIER_ID="{name}"/>'
        if not re.search(f"<LINGUISTIC_TYPE{_having('LINGUISTIC_TYPE_ID', TIER_TYPE)}", self._text):
            kind = f'LINGUISTIC_TYPE_ID="{TIER_TYPE}" TIME_ALIGNABLE="true"'
            added += f"\n    <LINGUISTIC_TYPE {kind}/>"
        *_, last = re.finditer(rf"</TIER\s*>|<TIER\s{ATTRIBUTES}(?<=/)>", self._text)
        self._insert(last.end(), added)
        return name

    def _annotation(self, kind: str, attributes: str, text: str) -> str:
        opening = f'<{kind}_ANNOTATION ANNOTATION_ID="a{next(self._numbers)}" {attributes}>'
        return f"<ANNOTATION>{opening}{_value(text)}</{kind}_ANNOTATION></ANNOTATION>"

    def _append(self, tag: str, children: Sequence[str], having: str = "") -> None:
        """Add last children to the element of this tag, whose attributes match `having`."""
        if not (opening := re.search(rf"<{tag}{having}(?:\s{ATTRIBUTES})?/?>", self._text)):
            raise self._odd_layout()
        lines = "".join(f"\n        {child}" for child in children)
        if opening[0].endswith("/>"):
            slash = opening.end() - 2
            self._text = self._text[:slash] + self._text[slash + 2 :]
            self._insert(slash, f">{lines}\n    </{tag}>")
        else:
            closing = self._text.index(f"</{tag}", opening.end())
            self._insert(len(self._text[:closing].rstrip()), lines)

    def _insert(self, place: int, lines: str) -> None:
        lines = lines.replace("\n", "\r\n") if "\r\n" in self._text else lines
        self._text = self._text[:place] + lines + self._text[place:]

    def _odd_layout(self) -> InputError:
        return InputError(f"{self._path} cannot be filled as it is laid out; save it again in ELAN")


def _value(text: str) -> str:
    return f"<ANNOTATION_VALUE>{escape(legal_in_xml(text))}</ANNOTATION_VALUE>"


def _having(attribute: str, value: str) -> str:
    """Return a lookahead for the rest of an opening tag in which an attribute has this value."""
    entities: list[dict[str, str]] = [{}, {'"': "&quot;"}, {'"': "&quot;", "'": "&apos;"}]
    spellings = "|".join(re.escape(escape(value, escaped)) for escaped in entities)
    return rf"""(?=(?=\s){ATTRIBUTES}?\s{attribute}\s*=\s*["'](?:{spellings})["'])"""


def _declaring_utf_8(source: str) -> str:
    return re.sub(r"""\A(<\?xml[^>]*encoding=["'])(?!(?i:utf-8))[^"']*""", r"\1UTF-8", source)


def _filled_textgrid(
    path: Path,
    source: str,
    annotation: Annotation,
    values: Mapping[Place, str],
    marks: Sequence[DraftMark],
) -> str:
    """Return the filled TextGrid in Praat's long form, with other times and texts as spelled."""
    tokens = (match[0] for match in TOKEN.finditer(source) if match.lastindex)
    _, _, start, end, _ = (next(tokens) for _ in range(5))
    names = [tier.name for tier in with_unique_names(parse_textgrid(path, source).tiers)]
    tiers = {name: _next_tier(tokens) for name in names}
    for (name, number), text in values.items():
        tiers[name][1][number][-1] = quoted(text)

    former = next((tier for tier in annotation.mark_tiers if tier.points), None)
    name = former.name if former else free_name(MARKS_TIER, names)
    _, points = tiers.setdefault(name, (['"TextTier"', quoted(name), start, end], []))
    new = as_points(marks, (point.start for point in (former.segments if former else ())))
    points += ([str(point.start), quoted(point.label or "")] for point in new)
    points.sort(key=lambda point: float(point[0].replace(",", ".")))
    return format_tokens(start, end, list(tiers.values()))


def _next_tier(tokens: Iterator[str]) -> TierTokens:
    *head, size = (next(tokens) for _ in range(5))
    width = 3 if head[0] == '"IntervalTier"' else 2
    return head, [[next(tokens) for _ in range(width)] for _ in range(int(float(size)))]
