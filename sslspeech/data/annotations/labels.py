"""Lines of timed labels, as HTK, WaveSurfer and Festival write them."""

import re
from pathlib import Path

from sslspeech.data.annotations.columns import NAME
from sslspeech.data.annotations.tiers import Annotation, Tier, checked_segment, in_order
from sslspeech.data.audio import audio_info
from sslspeech.data.corpus import OVERSHOOT
from sslspeech.data.formats.segments import parse_festival_lab
from sslspeech.errors import InputError

_NUMBER = r"\d{1,15}(?:[.,]\d+)?(?:[eE][-+]?\d\d?)?"
TIMES_FIRST = re.compile(rf"\s*(?P<start>{_NUMBER})\s+(?P<end>{_NUMBER})(?P<label>\s.*|)")
TIMES_LAST = re.compile(r"\s*(?P<label>\S+)\s+(?P<start>\d+\.\d+|0)\s+(?P<end>\d+\.\d+)\s*")
FESTIVAL = re.compile(r"^\s*#\s*\n\s*\d+[.,]\d+\s+-?\d+\s+\S", re.MULTILINE)
# After a phone, HTK may write its score, and then the word that starts there with its own.
_SCORE = r"(?:\s+(?:-?\d+\.\d+|-\d+))"
HTK_FIELDS = re.compile(rf"(\S+)(?:{_SCORE}(?:\s+(\S+){_SCORE}?)?)?")
MASTER_HEADER = re.compile(r'\A#!MLF!#\s*"[^"\n]*"')  # Of a master label file's first entry.
HTK_UNIT = 1e-7
LEAST_SHARE = 0.1  # Of its recording, that a lone line must cover for its numbers to be times.

Line = tuple[str, float, float, str]  # Where it stands, its start, its end and its label.


def parse_labels(path: Path, text: str, audio: Path | None = None) -> Annotation | None:
    """Parse lines of timed labels, or return None for plain text, even if it starts with numbers.

    Whole numbers count seconds, milliseconds, samples or 100 ns: the first that fit `audio`.
    """
    if FESTIVAL.search(text):
        return Annotation([Tier(NAME, parse_festival_lab(path, text))])
    text = MASTER_HEADER.sub(lambda header: "\n" * header[0].count("\n"), text)
    numbered = [(n, x) for n, x in enumerate(text.split("\n"), 1) if x.strip() not in ("", ".")]
    for pattern in (TIMES_FIRST, TIMES_LAST):
        matches = {number: pattern.fullmatch(line) for number, line in numbered}
        timed = {number: match for number, match in matches.items() if match}
        if 2 * len(timed) > len(matches):
            break
    else:
        return None
    lines = [
        (
            f"{path}, line {number}",
            _number(match["start"]),
            _number(match["end"]),
            match["label"].strip(),
        )
        for number, match in timed.items()
    ]
    whole = all((match["start"] + match["end"]).isdigit() for match in timed.values())
    tabbed = all("\t" in match[0] for match in timed.values())
    unit = _unit(lines, whole, tabbed, audio)
    if unit is None:
        return None
    if untimed := sorted(matches.keys() - timed.keys()):
        raise InputError(f"{path}, line {untimed[0]}: expected `start end label`, as on the others")
    lines = [
        (where, round(start * unit, 7), round(end * unit, 7), label)
        for where, start, end, label in lines
    ]
    if unit == HTK_UNIT and all(HTK_FIELDS.fullmatch(line[3]) for line in lines):
        return _htk_tiers(lines)
    return Annotation([Tier(NAME, in_order(checked_segment(*line) for line in lines))])


def _number(field: str) -> float:
    return float(field.replace(",", "."))


def _unit(lines: list[Line], whole: bool, tabbed: bool, audio: Path | None) -> float | None:
    """Return the seconds in one unit of the lines' numbers, or None if those are words."""
    last = max(end for _, _, end, _ in lines)
    covered = sum(end - start for _, start, end, _ in lines)
    rising = 2 * sum(start <= end for _, start, end, _ in lines) > len(lines)
    if not rising or not (tabbed or all(label for *_, label in lines) or len(lines) > 1):
        return None
    if not whole:
        return 1.0 if tabbed or len(lines) > 1 or lines[0][1] == 0 else None
    if not tabbed and last < 1000:
        return None
    if audio is None:
        return HTK_UNIT if last > 1e5 else 1.0
    rate, duration = audio_info(audio)
    fitting = (unit for unit in (1.0, 1e-3, 1 / rate) if last * unit <= duration + OVERSHOOT)
    unit = next(fitting, HTK_UNIT if last > 1e5 else 1.0)
    return unit if tabbed or len(lines) > 1 or covered * unit >= LEAST_SHARE * duration else None


def _htk_tiers(lines: list[Line]) -> Annotation:
    labels: list[Line] = []
    words: list[Line] = []
    for where, start, end, fields in lines:
        label, word = next(HTK_FIELDS.finditer(fields)).groups()
        labels.append((where, start, end, label.strip('"')))
        if word:
            words.append((where, start, end, word.strip('"')))
        elif words and label not in ("sil", "sp"):
            word_where, word_start, _, word_label = words[-1]
            words[-1] = (word_where, word_start, end, word_label)
    named = {"words": words, "phones": labels} if words else {NAME: labels}
    return Annotation(
        [
            Tier(name, in_order(checked_segment(*line) for line in tier_lines))
            for name, tier_lines in named.items()
        ]
    )
