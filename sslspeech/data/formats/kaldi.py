"""Kaldi data folders and feature archives."""

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from sslspeech.data.corpus import Corpus, CorpusOptions, Utterance
from sslspeech.data.formats.paths import find_file, piped_file
from sslspeech.data.tables.numbers import parse_number
from sslspeech.data.text import read_text
from sslspeech.errors import InputError


class ScpEntry(NamedTuple):
    """The rest of a line after its key, and where that line is."""

    value: str
    where: str


def is_kaldi(path: Path) -> bool:
    """Whether `path` is a data folder, a script file or an archive."""
    if path.is_dir():
        return (path / "wav.scp").is_file() or (path / "feats.scp").is_file()
    return path.suffix in (".scp", ".ark")


def read_kaldi(path: Path, options: CorpusOptions) -> Corpus:
    """Read a data folder's audio or, if it has no `wav.scp` or `feats.scp` is named, features."""
    folder, corpus = path if path.is_dir() else path.parent, Corpus(path)
    if path.is_dir():
        path = path / ("wav.scp" if (path / "wav.scp").is_file() else "feats.scp")
    texts, speakers, genders, spans = (
        _entries(folder / name, options.encoding)
        for name in ("text", "utt2spk", "spk2gender", "segments")
    )
    sources = _index_archive(path) if path.suffix == ".ark" else _entries(path, options.encoding)
    spans = spans if path.name == "wav.scp" else {}
    opened: dict[str, Utterance] = {}

    for name in spans or sources:
        with corpus.skipping(name):
            recording, start, end = _span(spans[name]) if spans else (name, 0.0, None)
            if recording not in sources:
                raise InputError(f"{spans[name].where}: {path.name} has no {recording!r}")
            if recording not in opened:
                opened[recording] = _source(sources[recording], path, options)
            speaker = speakers[name].value if name in speakers else recording
            gender = genders[speaker].value.lower()[:1] if speaker in genders else None
            text = texts[name].value if name in texts else ""
            corpus.utterances.append(
                replace(
                    opened[recording],
                    id=name,
                    speaker=speaker,
                    gender=gender,
                    text=text or None,
                    start=start,
                    end=end,
                    recording=recording,
                )
            )
    for name in texts.keys() - (spans or sources).keys():
        corpus.skip(name, f"{texts[name].where}: this transcript has no recording")
    return corpus


def read_matrix(path: Path, offset: int) -> np.ndarray:
    """The matrix at `offset` in an archive, binary (compressed or not) or text."""
    try:
        with path.open("rb") as stream:
            stream.seek(offset)
            return _next_matrix(stream)
    except Exception as error:  # kaldiio reports bad input with all kinds of errors.
        raise InputError(f"{path} has no matrix at byte {offset}: {error!r}") from None


def _next_matrix(stream: BinaryIO) -> np.ndarray:
    """Not by kaldiio's general reader, which would also unpickle."""
    from kaldiio import matio

    binary = stream.read(2) == b"\0B"
    stream.seek(-2, os.SEEK_CUR)
    return np.asarray((matio.read_matrix_or_vector if binary else matio.read_ascii_mat)(stream))


def _entries(path: Path, encoding: str | None) -> dict[str, ScpEntry]:
    entries: dict[str, ScpEntry] = {}
    lines = read_text(path, encoding).split("\n") if path.is_file() else []
    for number, line in enumerate(lines, 1):
        if fields := line.split(None, 1):
            entry = ScpEntry("".join(fields[1:]).strip(), f"{path}, line {number}")
            if entries.setdefault(fields[0], entry).value != entry.value:
                raise InputError(f"{entry.where}: {fields[0]!r} is listed twice, differently")
    return entries


def _index_archive(path: Path) -> dict[str, ScpEntry]:
    from kaldiio import matio

    entries = {}
    try:
        with path.open("rb") as stream:
            while (key := matio.read_token(stream)) and key.strip():
                entries[key.strip()] = ScpEntry(f"{path}:{stream.tell()}", str(path))
                _next_matrix(stream)
    except Exception as error:
        raise InputError(f"{path} is not a Kaldi archive of matrices: {error!r}") from None
    return entries


def _span(entry: ScpEntry) -> tuple[str, float, float | None]:
    recording, *times = entry.value.split() or [""]
    start, end = (parse_number(x, ".") for x in times[:2]) if len(times) >= 2 else (-1.0, -1.0)
    if not (start >= 0 and (end > start or end == -1)):
        raise InputError(f"{entry.where}: expected `utterance recording start end`, in seconds")
    return recording, start, None if end == -1 else end


def _source(entry: ScpEntry, listing: Path, options: CorpusOptions) -> Utterance:
    if entry.value.endswith("|"):
        audio = piped_file(entry.value[:-1], options.allow_pipes, entry.where)
    elif archived := re.fullmatch(r"(.+):(\d{1,18})", entry.value):
        archive = find_file(archived[1], listing, entry.where)
        return Utterance("", archive, "", offset=int(archived[2]))
    else:
        audio = find_file(entry.value.strip("\"'"), listing, entry.where)
    return Utterance("", audio, "", channel=options.channel)
