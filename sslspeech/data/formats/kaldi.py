"""Kaldi data folders."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from sslspeech.data.audio import is_audio, parse_channel
from sslspeech.data.corpus import Corpus, CorpusOptions, Utterance
from sslspeech.data.formats.archives import extract_audio, offsets
from sslspeech.data.formats.listed_files import ListedFiles
from sslspeech.data.formats.paths import piped_file
from sslspeech.data.tables.numbers import parse_number
from sslspeech.data.text import read_text
from sslspeech.errors import InputError

LISTS = ("text", "utt2spk", "spk2gender", "segments")
_RANGE = r"\s*(?:(\d{1,9})\s*:\s*(\d{1,9})|:)?\s*"
# A file, maybe an offset in it, and maybe the rows and the columns of the matrix there.
ARCHIVED = re.compile(rf"(.+?)(?::(\d{{1,18}}))?(?:\[{_RANGE}(?:,{_RANGE})?\])?")


class ScpEntry(NamedTuple):
    """The rest of a line after its key, and where that line is."""

    value: str
    where: str


class Span(NamedTuple):
    """A line of `segments`."""

    recording: str
    start: float = 0.0
    end: float | None = None
    channel: int | None = None


def is_kaldi(path: Path) -> bool:
    """Return whether `path` is a Kaldi data folder, script file or archive."""
    if path.is_dir():
        return (path / "wav.scp").is_file() or (path / "feats.scp").is_file()
    return path.suffix in (".scp", ".ark")


def read_kaldi(path: Path, options: CorpusOptions) -> Corpus:
    """Read a data folder's audio or, if it has no `wav.scp` or `feats.scp` is named, features."""
    folder = path if path.is_dir() else path.parent
    corpus = Corpus(path, encoding=options.encoding)
    if path.is_dir():
        path = path / ("wav.scp" if (path / "wav.scp").is_file() else "feats.scp")
    texts, speakers, genders, spans = (_entries(folder / name, options.encoding) for name in LISTS)
    if path.suffix == ".ark":
        sources = {key: ScpEntry(f"{path}:{at}", str(path)) for key, at in offsets(path).items()}
    else:
        sources = _entries(path, options.encoding)
    spans = spans if path.name == "wav.scp" else {}
    opened: dict[str, Utterance] = {}
    names = (_file_name(x.value) for x in sources.values() if not x.value.endswith("|"))
    files = ListedFiles(path, names, corpus)
    sides = _sides(folder, sources, options.encoding)

    for name in spans or sources:
        with corpus.skipping(name):
            recording, start, end, channel = _span(spans[name]) if spans else Span(name)
            if recording not in sources:
                raise InputError(f"{spans[name].where}: {path.name} has no {recording!r}")
            if recording not in opened:
                opened[recording] = _source(sources[recording], files, options)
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
                    channel=_first_given(options.channel, channel, sides.get(recording)),
                    recording=recording,
                )
            )
    for name in sorted(texts.keys() - (spans or sources).keys()):
        corpus.skip(name, f"{texts[name].where}: this transcript has no recording")
    segmented = {name for entry in spans.values() for name in entry.value.split()[:1]}
    if spans:
        for name in sorted(sources.keys() - segmented):
            corpus.warn(name, "not used: `segments` has no line for this recording")
    if corpus.path.is_dir() and path.name == "wav.scp":
        listed = "\n".join(entry.value for entry in sources.values())
        for file in (x for x in sorted(folder.iterdir()) if is_audio(x) and x.name not in listed):
            corpus.warn(file, "not used: wav.scp does not list it")
    return corpus


def _entries(path: Path, encoding: str | None) -> dict[str, ScpEntry]:
    entries: dict[str, ScpEntry] = {}
    lines = read_text(path, encoding).split("\n") if path.is_file() else []
    for number, line in enumerate(lines, 1):
        if fields := line.split(None, 1):
            entry = ScpEntry("".join(fields[1:]).strip(), f"{path}, line {number}")
            if entries.setdefault(fields[0], entry).value != entry.value:
                raise InputError(f"{entry.where}: {fields[0]!r} is listed twice, differently")
    return entries


def _sides(folder: Path, sources: Mapping[str, ScpEntry], encoding: str | None) -> dict[str, int]:
    """Return the channels of recordings that share a file, as the two sides of a call do."""
    uses = Counter(entry.value for entry in sources.values())
    listed = _entries(folder / "reco2file_and_channel", encoding)
    letters = {name: entry.value.rpartition(" ")[2].upper() for name, entry in listed.items()}
    return {
        name: "AB".index(letters[name])
        for name, entry in sources.items()
        if uses[entry.value] > 1 and letters.get(name) in ("A", "B")
    }


def _first_given(*channels: int | None) -> int | None:
    return next((channel for channel in channels if channel is not None), None)


def _span(entry: ScpEntry) -> Span:
    recording, *fields = entry.value.split() or [""]
    start, end = (parse_number(x, ".") for x in fields[:2]) if len(fields) >= 2 else (-1.0, -1.0)
    channel = parse_channel(fields[2]) if len(fields) == 3 else None
    if not (start >= 0 and (end > start or end == -1)) or (fields[2:] and channel is None):
        expected = "`utterance recording start end [channel]`, in seconds"
        raise InputError(f"{entry.where}: expected {expected}")
    return Span(recording, start, None if end == -1 else end, channel)


def _file_name(value: str) -> str:
    """Return the file that a line of a script file names, without quotes, offset or ranges."""
    parts = ARCHIVED.fullmatch(value)
    return parts[1].strip("\"'") if parts else value


def _source(entry: ScpEntry, files: ListedFiles, options: CorpusOptions) -> Utterance:
    if entry.value.endswith("|"):
        return Utterance("", piped_file(entry.value[:-1], options.allow_pipes, entry.where), "")
    file = files.find(_file_name(entry.value), entry.where)
    parts = ARCHIVED.fullmatch(entry.value)
    if not parts or (parts[1] == entry.value and files.listing.name != "feats.scp"):
        return Utterance("", file, "")
    is_whole = parts[2] is None and (is_audio(file) or file.suffix.lower() == ".npy")
    offset = None if is_whole else int(parts[2] or 0)
    rows, columns = (
        range(int(parts[at]), int(parts[at + 1]) + 1) if parts[at] else None for at in (3, 5)
    )
    if offset is not None and (audio := extract_audio(file, offset)):
        file, offset = audio, None
    if is_audio(file) and offset is None and (rows or columns):
        raise InputError(f"{entry.where}: a range applies to features; cut audio in `segments`")
    return Utterance("", file, "", offset=offset, rows=rows, columns=columns)
