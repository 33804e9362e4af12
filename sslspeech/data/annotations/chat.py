"""CHAT transcripts, as CHILDES and TalkBank have them."""

import math
import re
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path

from sslspeech.data.annotations.speaker_labels import unkept_speakers
from sslspeech.data.annotations.tiers import Annotation, Tier, in_order, speaker_tiers
from sslspeech.data.audio import audio_info
from sslspeech.data.corpus import Segment
from sslspeech.data.tables.labels import clean_name
from sslspeech.data.tokenizer import PROSODY_MARKS
from sslspeech.errors import InputError

BULLET = re.compile(r'\x15(?:%\w+:"[^"]*"_)?(\d{1,12})_(\d{1,12})-?\x15')
# What another speaker puts in, underlining, and the marks of conversation analysis.
NOT_SAID = re.compile(rf"&\*\w+:\S+|\x02[\x01-\x04]|[{PROSODY_MARKS}]")
UNTRANSCRIBED = {"xxx", "yyy", "www"}
SHORTEST_GAP = 0.2  # Seconds, that could hold a line without times.


@dataclass(frozen=True)
class _Line:
    """A main line, with its dependent lines by name."""

    number: int
    speaker: str
    text: str
    times: tuple[float, float] | None
    dependents: dict[str, str]


def parse_chat(path: Path, text: str, audio: Path | None = None) -> Annotation:
    """Parse CHAT into a tier per speaker of what is audible, and tiers of the dependent lines.

    Lines without times are joined, and lie between the timed lines around them.
    """
    runs = [list(run) for _, run in groupby(_lines(path, text), lambda x: x.times is None)]
    turns: list[tuple[str | None, Segment]] = []
    omissions: list[str] = []
    dependents: dict[tuple[str, str], list[Segment]] = {}
    for index, run in enumerate(runs):
        for line in run:
            if line.times:
                turns.append((line.speaker, Segment(*line.times, line.text or None)))
                for name, label in line.dependents.items():
                    segments = dependents.setdefault((name, line.speaker), [])
                    segments.append(Segment(*line.times, label))
        if run[0].times or not (spoken := " ".join(line.text for line in run).strip()):
            continue
        after = runs[index + 1][0] if index + 1 < len(runs) else None
        start = max((segment.end for _, segment in turns), default=0.0)
        end = after.times[0] if after and after.times else _duration(audio)
        mixed = unkept_speakers([line.speaker for line in run])
        speaker = None if mixed else run[0].speaker
        omissions += [doubt for doubt in mixed if doubt not in omissions]
        if end - start >= SHORTEST_GAP:
            turns.append((speaker, Segment(start, end, spoken)))
        elif after and after.speaker == speaker:  # One bullet often ends several lines.
            runs[index + 1][0] = replace(after, text=f"{spoken} {after.text}")
        else:
            omissions.append(f"line {run[0].number} has no time, and its neighbours leave it none")
    notes = [
        Tier(f"{name}@{speaker}", in_order(segments), speaker, speaker, "comments")
        for (name, speaker), segments in dependents.items()
    ]
    media = [name.strip() for name in re.findall(r"^@Media:([^,\n]+)", text, re.MULTILINE)]
    return Annotation(speaker_tiers(turns) + notes, media, omissions)


def _duration(audio: Path | None) -> float:
    return audio_info(audio)[1] if audio else math.inf


def _lines(path: Path, text: str) -> list[_Line]:
    lines: list[_Line] = []
    number = 1
    for whole in re.split(r"\n(?=[*%@])", text):
        name, _, content = whole.partition(":")
        if whole.startswith("*"):
            bullets = [
                (int(start) / 1000, int(end) / 1000) for start, end in BULLET.findall(content)
            ]
            times = (bullets[0][0], bullets[-1][1]) if bullets else None
            if not re.fullmatch(r"\*\S+", name) or (times and times[0] > times[1]):
                raise InputError(f"{path}, line {number}: expected `*SPEAKER: words`, rising times")
            spoken = _audible(f"{path}, line {number}", BULLET.sub(" ", content))
            times = times if times and times[0] < times[1] else None
            lines.append(_Line(number, name[1:], spoken, times, {}))
        elif whole.startswith("%") and lines:
            lines[-1].dependents[name] = clean_name(BULLET.sub(" ", content))
        number += whole.count("\n") + 1
    if not lines and "@Begin" not in text:
        raise InputError(f"{path} is not a CHAT transcript")
    return lines


def _audible(where: str, line: str) -> str:
    """Return a line's words as said, with repetitions and fillers. Other sounds become tags."""
    from pylangacq import CHAT

    try:
        said = clean_name(NOT_SAID.sub("", line))
        parsed = CHAT.from_strs([f"*A:\t{said}\n"], parallel=False, strict=False)
    except ValueError as error:
        raise InputError(f"{where}: {error}") from None
    words = []
    for word in " ".join(x.audible or "" for x in parsed.utterances()).split():
        if word in UNTRANSCRIBED or word.startswith("&="):
            words.append(f"[{word.removeprefix('&=')}]")
        elif word != "0" and any(map(str.isalnum, word)):
            words.append(word.replace("+", " "))
    return " ".join(words)
