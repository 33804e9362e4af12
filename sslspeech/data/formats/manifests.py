"""Corpora that are listed in one file: a table of utterances, or Lhotse manifests."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from sslspeech.data.corpus import Corpus, CorpusOptions, Utterance
from sslspeech.data.formats.folders import recording_ids
from sslspeech.data.formats.paths import find_file, piped_file
from sslspeech.data.tables.cells import filled_width, read_grid
from sslspeech.data.tables.labels import clean_name
from sslspeech.data.tables.numbers import parse_number
from sslspeech.data.text import read_text
from sslspeech.errors import InputError

# Each field, with the other names that common corpora give it.
FIELDS = {
    "audio": (
        "audio",
        "path",
        "file",
        "wav",
        "audio_filepath",
        "audio_path",
        "file_name",
        "filename",
    ),
    "text": ("text", "transcript", "transcription", "sentence"),
    "speaker": ("speaker", "speaker_id", "spk", "client_id"),
    "label": ("label", "topic"),
    **{name: (name,) for name in ("id", "start", "end", "gender", "subset")},
}
SUBSETS = {"train": "train", "test": "test"} | dict.fromkeys(("dev", "development"), "development")
Record = tuple[str, Mapping[str, Any]]  # Where it stands, and its fields.


def read_utterance_table(path: Path, options: CorpusOptions) -> Corpus:
    """Read rows of `audio,text,speaker,label` from CSV, TSV, xlsx or JSON Lines."""
    corpus, found = Corpus(path), []
    records = _json_records if _is_json(path) else _table_records
    for where, record in records(path, options.encoding):
        given = {str(key).lower(): str(x).strip() for key, x in record.items() if x is not None}
        row = {
            field: next((given[name] for name in names if given.get(name)), "")
            for field, names in FIELDS.items()
        }
        with corpus.skipping(row["id"] or row["audio"] or where):
            if "error" in given:
                raise InputError(f"{where}: {given['error']}")
            found.append(_from_row(row, find_file(row["audio"], path, where), where, options))

    recordings = recording_ids([utterance.audio for utterance in found], path.parent)
    uses, seen = Counter(recordings), Counter[str]()
    for utterance, recording in zip(found, recordings, strict=True):
        seen[recording] += 1
        name = f"{recording}-{seen[recording]:04d}" if uses[recording] > 1 else recording
        name, whole = utterance.id or name, uses[recording] == 1 and not utterance.start
        speaker = utterance.speaker or recording
        corpus.utterances.append(
            replace(utterance, id=name, speaker=speaker, recording=name if whole else recording)
        )
    return corpus


def _from_row(row: Mapping[str, str], audio: Path, where: str, options: CorpusOptions) -> Utterance:
    start = parse_number(row["start"].replace(",", ".") or "0", ".")
    end = parse_number(row["end"].replace(",", "."), ".") if row["end"] else math.inf
    if not 0 <= start < end:
        raise InputError(f"{where}: start and end must be seconds, in rising order")
    return Utterance(
        row["id"],
        audio,
        clean_name(row["speaker"]),
        row["gender"].lower()[:1] or None,
        SUBSETS.get(row["subset"].lower()),
        text=row["text"] or None,
        start=start,
        end=end if row["end"] else None,
        channel=options.channel,
        label=clean_name(row["label"]) or None,
    )


def _table_records(path: Path, encoding: str | None) -> Iterator[Record]:
    names = None
    for line, cells in read_grid(path, encoding, FIELDS["audio"]).rows:
        if names is None:
            header = [clean_name(cell).lower() for cell in cells[: filled_width(cells)]]
            names = header if set(header) & set(FIELDS["audio"]) else None
            continue
        record = dict(zip(names, cells, strict=False))
        if filled_width(cells) > len(names):
            record["error"] = "more cells than the header has; is a delimiter in the text unquoted?"
        yield f"{path}, line {line}", record
    if names is None:
        raise InputError(f"{path} is not a corpus: a table needs a header with an `audio` column")


def _is_json(path: Path) -> bool:
    return bool({".json", ".jsonl", ".ndjson"} & {suffix.lower() for suffix in path.suffixes})


def _json_records(path: Path, encoding: str | None) -> Iterator[Record]:
    text, line = read_text(path, encoding), 0
    try:
        if text.lstrip().startswith("["):
            items = [(f"{path}, item {n}", x) for n, x in enumerate(json.loads(text), 1)]
        else:
            items = []
            for line, content in enumerate(text.split("\n")):
                if content.strip():
                    items.append((f"{path}, line {line + 1}", json.loads(content)))
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {line + error.lineno}: not JSON: {error.msg}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path}, line {line + 1}: a value is too long or too deep") from None
    for where, item in items:
        if not isinstance(item, dict):
            raise InputError(f"{where}: expected an object")
        yield where, item


def is_lhotse(path: Path) -> bool:
    """Whether `path` is a manifest of cuts, recordings or supervisions, or a folder with some."""
    if path.is_dir():
        return bool(_manifests(path, "cuts") or _manifests(path, "recordings"))
    first = next(_json_records(path, None), ("", {}))[1] if _is_json(path) else {}
    return bool({"supervisions", "sources", "recording_id"} & first.keys())


def _manifests(folder: Path, kind: str) -> list[Path]:
    return sorted(path for path in folder.glob(f"*{kind}*") if _is_json(path) and path.is_file())


def read_lhotse(path: Path, options: CorpusOptions) -> Corpus:
    """Read an utterance per supervision, and one per recording or cut that has none."""
    if path.is_dir():
        files = _manifests(path, "cuts")
        files = files or _manifests(path, "recordings") + _manifests(path, "supervisions")
    else:
        kinds = ("recordings", "supervisions")
        twins = (path.with_name(path.name.replace(a, b)) for a, b in (kinds, kinds[::-1]))
        files = [file for file in dict.fromkeys((path, *twins)) if file.is_file()]
    records = [
        (file, *record) for file in files for record in _json_records(file, options.encoding)
    ]
    recordings = {item.get("id"): item for _, _, item in records if "sources" in item}
    supervised = {item.get("recording_id") for _, _, item in records}

    corpus = Corpus(path)
    for file, where, item in records:
        if "supervisions" in item:
            parts = item["supervisions"] or [{**item, "start": 0.0}]
            recording, origin = item.get("recording"), item.get("start", 0.0)
        else:
            parts = [] if "sources" in item and item.get("id") in supervised else [item]
            recording, origin = recordings.get(item.get("recording_id", item.get("id"))), 0.0
        for part in parts:
            with corpus.skipping(str(part.get("id", where))):
                try:
                    utterance = _supervision(part, recording, origin, file, where, options)
                except (KeyError, TypeError, ValueError, StopIteration) as error:
                    problem = error if isinstance(error, InputError) else f"{where}: {error!r}"
                    raise InputError(str(problem)) from None
                corpus.utterances.append(utterance)
    return corpus


def _supervision(
    part: Any, recording: Any, origin: float, file: Path, where: str, options: CorpusOptions
) -> Utterance:
    if not recording:
        raise InputError(f"{where}: its recording is not in the manifests")
    if recording.get("transforms"):
        raise InputError(f"{where}: transforms are not applied; save the audio first")
    channel = part.get("channel")
    channel = channel[0] if isinstance(channel, list) and len(channel) == 1 else channel
    single = isinstance(channel, int)
    source = next(s for s in recording["sources"] if not single or channel in s["channels"])
    if source["type"] == "command":
        audio = piped_file(source["source"], options.allow_pipes, where)
    else:
        audio = find_file(source["source"], file, where)
    start = origin + part.get("start", 0.0)
    return Utterance(
        str(part["id"]),
        audio,
        str(part.get("speaker") or recording["id"]),
        str(part.get("gender") or "").lower()[:1] or None,
        text=part.get("text") or None,
        start=max(0.0, start),
        end=start + part["duration"],
        channel=source["channels"].index(channel) if single else options.channel,
        recording=str(recording["id"]),
    )
