"""SubRip and WebVTT subtitles."""

import html
import re
from collections.abc import Iterator
from pathlib import Path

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
NAME = re.compile(r"[->\s]*\[?([^\W\d][\w.'-]*(?: [\w.'-]+){0,2})\]?:\s+")
SOUND = re.compile(r"(?<!\S)\(([^()]+)\)(?!\S)")


def parse_subtitles(path: Path, text: str) -> Annotation:
    """A tier per voice. A voice is WebVTT's, or a name and a colon at the start of a line."""
    cues = list(_cues(path, text))
    if not cues and text.strip() and not text.lstrip().startswith("WEBVTT"):
        raise InputError(f"{path} holds no subtitles: no line has `start --> end`")
    starts = [NAME.match(MARKUP.sub("", lines[0])) for _, lines in cues if lines]
    always_named = len(starts) > 1 and 2 * sum(map(bool, starts)) > len(starts)
    rolling, shown = bool(WORD_TIME.search(text)), ""
    turns, speaker = [], None
    for times, lines in cues:
        texts: dict[str | None, str] = {}
        speaker = (
            None if "<v" in text else speaker
        )  # A name holds until the next; a voice does not.
        for number, line in enumerate(MARKUP.sub("", x).strip() for x in lines):
            if rolling and not number and line == shown:
                continue  # Automatic captions show each line again above the next.
            shown = line or shown
            if (name := NAME.match(line)) and _is_name(name[1], line, always_named and not number):
                speaker, line = name[1], line[name.end() :]
            for index, part in enumerate(VOICE.split(line)):
                if index % 2:
                    speaker = clean_name(html.unescape(part))
                else:
                    texts[speaker] = f"{texts.get(speaker, '')} {html.unescape(part)}"
        for own, spoken in texts.items():
            spoken = SOUND.sub(r"[\1]", clean_name(spoken.replace(">>", " ")))
            turns.append((own, Segment(times.start, times.end, spoken or None)))
    return Annotation(speaker_tiers(turns))


def _is_name(name: str, line: str, expected: bool) -> bool:
    """In capitals before ordinary text, or capitalized where most cues start with a name."""
    if expected:
        return not any(word.islower() for word in name.split())
    return name.isupper() and not line.isupper()


def _cues(path: Path, text: str) -> Iterator[tuple[Segment, list[str]]]:
    """Each cue's times and lines, without numbers, identifiers, notes and styles."""
    lines, is_webvtt = text.split("\n"), text.lstrip().startswith("WEBVTT")
    timed = [at for at, line in enumerate(lines) if "-->" in line and re.search(r"\d:\d", line)]
    for at, following in zip(timed, [*timed[1:], len(lines)], strict=False):
        where = f"{path}, line {at + 1}"
        if not (timing := TIMING.fullmatch(lines[at])):
            raise InputError(f"{where}: expected times such as 00:01:02,500 --> 00:01:04,000")
        own = [line.rstrip() if line.strip() else line for line in lines[at + 1 : following]]
        if is_webvtt and "" in own:
            own = own[: own.index("")]
        elif following < len(lines) and own and own[-1].strip().isdigit():
            own.pop()
        times = checked_segment(where, parse_clock(timing[1]), parse_clock(timing[2]), "")
        yield times, [line for line in (timing[3] or "", *own) if line.strip()]
