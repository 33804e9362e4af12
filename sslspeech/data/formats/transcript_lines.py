"""Transcripts without audio, as lines of `id text`, sclite's `text (id)`, or CTM."""

import re
import unicodedata
from pathlib import Path

from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.text import read_text
from sslspeech.errors import InputError

TRN_LINE = re.compile(r"(?P<text>.*)\((?P<id>[^()\s]+)\)")
CTM_LINE = re.compile(
    r"(?P<id>\S+)\s+\w+\s+(?P<start>\d*\.\d+)\s+\d*\.\d+\s+(?P<word>\S+)(\s+\S+)?"
)


def read_transcript_lines(path: Path, encoding: str | None = None) -> Corpus:
    """Read an utterance from each line, or from each id of a CTM file. Its `audio` is the file."""
    numbered = enumerate(read_text(path, encoding).split("\n"), 1)
    lines = {n: raw.strip() for n, raw in numbered if raw.strip() and not raw.startswith(";;")}
    if not lines:
        raise InputError(f"{path} holds no transcript")
    timed_words = [match for line in lines.values() if (match := CTM_LINE.fullmatch(line))]
    texts = _joined(timed_words) if len(timed_words) == len(lines) else _texts(lines, path)
    names = {unicodedata.normalize("NFC", name): text for name, text in texts.items()}
    return Corpus(path, [Utterance(name, path, name, text=text) for name, text in names.items()])


def _joined(timed_words: list[re.Match[str]]) -> dict[str, str]:
    words: dict[str, list[str]] = {match["id"]: [] for match in timed_words}
    for match in sorted(timed_words, key=lambda match: float(match["start"])):
        words[match["id"]].append(match["word"])
    return {name: " ".join(said) for name, said in words.items()}


def _texts(lines: dict[int, str], path: Path) -> dict[str, str]:
    matches = {number: TRN_LINE.fullmatch(line) for number, line in lines.items()}
    is_trn = all(matches.values())
    texts: dict[str, str] = {}
    for number, line in lines.items():
        if is_trn and (match := matches[number]):
            name, text = match["id"], match["text"]
        else:
            name, *words = line.split()
            text = " ".join(words)
        if name in texts:
            raise InputError(f"{path}, line {number}: an earlier line has the id {name} too")
        texts[name] = text
    return texts
