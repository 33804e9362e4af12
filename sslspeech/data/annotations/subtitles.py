"""SubRip and WebVTT subtitles."""

import html
import re
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from pathlib import Path
from typing import NamedTuple

from sslspeech.data.annotations.speaker_labels import find_speakers, split_speaker
from sslspeech.data.annotations.tiers import Annotation, checked_segment, speaker_tiers
from sslspeech.data.corpus import Segment
from sslspeech.data.tables.labels import clean_name
from sslspeech.data.tables.numbers import parse_clock
from sslspeech.errors import InputError

_TIME = r"((?:\d{1,3}:)?\d{1,3}:\d\d?(?:[.,]\d{1,6})?)"
# Whisper prints the times in brackets, with the text after them.
TIMING = re.compile(rf"\s*\[?{_TIME}\s*-->\s*{_TIME}(?:\](.*)|\s.*)?")
WORD_TIME = re.compile(rf"<{_TIME}>")
MARKUP = re.compile(
    rf"<rt>[^<]*(?:</rt>)?|</?(?:[biuc]|font|lang|ruby|span)(?:[.\s][^<>]*)?>|</v>|<{_TIME}>"
    r"|\{\\[^{}]*\}|\{/?[biu]\}",
    re.IGNORECASE,
)
VOICE = re.compile(r"<v(?:\.[^\s<>]*)?\s+([^<>]*)>")
HIGHLIGHT = re.compile(r"<(?:font|[ubc])(?:[.\s][^<>]*)?>", re.IGNORECASE)
BRIEFEST_SPOKEN_CUE = 0.1  # Seconds.
SOUND = re.compile(r"(?<!\S)\(([^()]+)\)(?!\S)")


class Cue(NamedTuple):
    """Lines that are shown together, from `start` to `end` in seconds."""

    start: float
    end: float
    lines: list[str]

    @property
    def plain_lines(self) -> list[str]:
        """The cue's lines without markup, other than voices."""
        return [plain for line in self.lines if (plain := MARKUP.sub("", line).strip())]

    @property
    def highlight(self) -> int | None:
        """The place in the cue's text where a font or underlining starts, if one does."""
        text = " ".join(self.lines)
        tag = HIGHLIGHT.search(text)
        return len(MARKUP.sub("", text[: tag.start()])) if tag else None


def parse_subtitles(path: Path, text: str) -> Annotation:
    """Return a tier per voice: WebVTT's own, or a name and a colon at the start of a line."""
    cues = list(_cues(path, text))
    if not cues and text.strip() and not text.lstrip().startswith("WEBVTT"):
        raise InputError(f"{path} holds no subtitles: no line has `start --> end`")
    cues = [cue._replace(lines=cue.plain_lines) for cue in _without_highlighting(cues)]
    if WORD_TIME.search(text) or _are_rolling(cues):
        cues = _without_rolling(cues)
    first_lines = [cue.lines[0] for cue in cues if cue.lines]
    speakers = find_speakers(first_lines) | find_speakers([x for cue in cues for x in cue.lines])
    turns = []
    speaker = None
    for cue in cues:
        texts: dict[str | None, str] = {}
        if "<v" in text:  # A name holds until the next, but a voice does not.
            speaker = None
        for labeled in cue.lines:
            name, line = split_speaker(labeled, speakers)
            speaker = html.unescape(name) if name else speaker
            for index, part in enumerate(VOICE.split(line)):
                if index % 2:
                    speaker = clean_name(html.unescape(part))
                else:
                    texts[speaker] = f"{texts.get(speaker, '')} {html.unescape(part)}"
        for voice, spoken in texts.items():
            spoken = SOUND.sub(r"[\1]", clean_name(spoken.replace(">>", " ")))
            turns.append((voice, Segment(cue.start, cue.end, spoken or None)))
    return Annotation(speaker_tiers(turns))


def _without_highlighting(cues: Sequence[Cue]) -> list[Cue]:
    """Join the cues that show one sentence while a highlight moves through its words."""
    joined: list[Cue] = []
    for _, equal in groupby(cues, lambda cue: " ".join(cue.plain_lines).split()):
        run = list(equal)
        is_highlighted = len({cue.highlight for cue in run}) > 1
        reached = -1
        for number, cue in enumerate(run):
            starts_again = cue.highlight is not None and cue.highlight <= reached
            if number and is_highlighted and not starts_again:
                joined[-1] = joined[-1]._replace(end=cue.end)
            else:
                joined.append(cue)
            if cue.highlight is not None:
                reached = cue.highlight
    return joined


def _are_rolling(cues: Sequence[Cue]) -> bool:
    """Return whether most cues start with lines that the cue before ended with."""
    pairs = list(pairwise(cue for cue in cues if cue.lines))
    repeats = [(after, count) for before, after in pairs if (count := _repeated(before, after))]
    moves_up = any(count < len(after.lines) for after, count in repeats)
    return moves_up and 2 * len(repeats) > len(pairs)


def _without_rolling(cues: Sequence[Cue]) -> list[Cue]:
    """Keep each line only in the cue that first shows it."""
    shown = [cue for cue in cues if cue.lines]
    later = (
        after._replace(lines=after.lines[_repeated(before, after) :])
        for before, after in pairwise(shown)
    )
    return [*shown[:1], *later]


def _repeated(before: Cue, after: Cue) -> int:
    """Return how many of a cue's first lines are the last ones of the cue before it."""
    adds_a_line = len(after.lines) > 1 and after.end - after.start > BRIEFEST_SPOKEN_CUE
    repeatable = len(after.lines) - 1 if adds_a_line else len(after.lines)
    most = min(len(before.lines), repeatable)
    return next((n for n in range(most, 0, -1) if before.lines[-n:] == after.lines[:n]), 0)


def _cues(path: Path, text: str) -> Iterator[Cue]:
    """Yield the cues, without numbers, identifiers, notes and styles."""
    lines = text.split("\n")
    is_webvtt = text.lstrip().startswith("WEBVTT")
    timed = [at for at, line in enumerate(lines) if "-->" in line and re.search(r"\d:\d", line)]
    for at, following in zip(timed, [*timed[1:], len(lines)], strict=False):
        where = f"{path}, line {at + 1}"
        if not (timing := TIMING.fullmatch(lines[at])):
            raise InputError(f"{where}: expected times such as 00:01:02,500 --> 00:01:04,000")
        body = [line.rstrip() if line.strip() else line for line in lines[at + 1 : following]]
        if is_webvtt and "" in body:
            body = body[: body.index("")]
        elif following < len(lines) and body and body[-1].strip().isdigit():
            body.pop()
        times = checked_segment(where, parse_clock(timing[1]), parse_clock(timing[2]), "")
        yield Cue(times.start, times.end, [x for x in (timing[3] or "", *body) if x.strip()])
