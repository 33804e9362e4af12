"""Tables of utterances, and the listings of Common Voice, NeMo, LibriSpeech and others."""

import math
import re
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

from sslspeech.data.audio import is_audio, parse_channel
from sslspeech.data.corpus import Corpus, CorpusOptions, Utterance
from sslspeech.data.formats.headless_tables import headless_table
from sslspeech.data.formats.json_lines import Record, is_json, json_records
from sslspeech.data.formats.listed_files import ListedFiles
from sslspeech.data.formats.paths import recording_ids
from sslspeech.data.subsets import subset_named
from sslspeech.data.tables.cells import FILE_NAME, SNIFFED_LINES, TOO_WIDE, filled_width, read_grid
from sslspeech.data.tables.labels import clean_name
from sslspeech.data.tables.numbers import parse_clock
from sslspeech.data.text import read_text
from sslspeech.errors import InputError, name_some

TIME_FIELDS = {
    "start": ("start", "offset", "begin", "onset"),
    "end": ("end", "stop"),
    "duration": ("duration", "dur"),
}
TIME_ENDINGS = [a + b for a in ("", "_time", "time") for b in ("", "_s", "_sec", "_seconds", "_ms")]
# Each field, with the other names that common corpora give it.
FIELDS = {
    "audio": (
        *("audio", "path", "file", "wav", "audio_filepath", "audio_path", "file_name", "filename"),
        *("audio_file", "file_path", "filepath", "wav_filename", "wav_path"),
    ),
    "text": ("text", "transcript", "transcription", "sentence", "normalized_text"),
    "speaker": ("speaker", "speaker_id", "spk", "client_id", "spk_id", "speaker_name"),
    "label": ("label", "topic"),
    "id": ("id",),
    "gender": ("gender",),
    "subset": ("subset", "split", "partition"),
    "channel": ("channel", "channel_selector"),
    **{
        key: tuple(name + ending for name in names for ending in TIME_ENDINGS)
        for key, names in TIME_FIELDS.items()
    },
}
# A column that is not read is named if it has one of these words, and none gives that field.
TELLING_WORDS = {
    "text": r"text|txt|transcri\w*|sentence|utterance|words|wrd|orthography",
    "speaker": r"speaker|spk|talker|participant",
    "start": r"start|begin|offset|onset|from|tmin|xmin|t0|times?|timestamps?",
    "end": r"end|stop|to|tmax|xmax|t1",
    "subset": r"split|set|subset",
    "channel": r"channel|chan|side",
}
PREDICTED = "pred_text"  # Where NeMo writes a system's text, beside the reference.

Row = Mapping[str, tuple[str, str]]  # Each field that is filled in: its column and its value.


def read_utterance_table(path: Path, options: CorpusOptions) -> Corpus:
    """Read rows of `audio,text,speaker,label` from CSV, TSV, xlsx or JSON Lines."""
    corpus = Corpus(path, encoding=options.encoding)
    utterances = listed_utterances(path, options, corpus)
    recordings = recording_ids([u.audio for u in utterances], path.parent)
    corpus.utterances = with_ids(utterances, recordings)
    listed = {utterance.audio for utterance in utterances}
    beside = (file for folder in sorted({x.parent for x in listed}) for file in folder.glob("*"))
    if others := sorted(file.name for file in beside if is_audio(file) and file not in listed):
        corpus.explain(path, f"not listed, so not used: {name_some(others)}")
    return corpus


def listed_utterances(path: Path, options: CorpusOptions, corpus: Corpus) -> list[Utterance]:
    """Return an utterance for each row of a listing, and record its faults in `corpus`.

    An utterance's id and speaker may be empty.
    """
    records = [
        (where, _cells(record)) for where, record in _records(path, options.encoding, corpus)
    ]
    columns = list(dict.fromkeys(column for _, cells in records for column in cells))
    named = {field: [x for x in names if x in columns] for field, names in FIELDS.items()}
    if named["end"] and "onset" in columns:  # Beside an onset, an offset is an end.
        named["start"] = ["onset"]
    elif {"onset", "offset"} <= set(columns):
        named |= {"start": ["onset"], "end": ["offset"]}
    if not named["start"]:  # Then it is only the recording's length.
        named["duration"] = []
    if is_predicted := options.hypotheses and PREDICTED in columns:
        named["text"] = [PREDICTED]
    _explain(path, columns, named, corpus)

    rows = [_row(cells, named) for _, cells in records]
    files = ListedFiles(path, (_value(row, "audio") for row in rows), corpus)
    utterances = []
    not_understood: dict[str, set[str]] = {}
    for (where, cells), row in zip(records, rows, strict=True):
        with corpus.skipping(_value(row, "id") or _value(row, "audio") or where):
            if TOO_WIDE in cells:
                raise InputError(f"{where}: {TOO_WIDE}")
            audio = files.find(_value(row, "audio"), where, options.needs_audio)
            utterance = _from_row(row, audio, where, options)
            if is_predicted:
                utterance = replace(utterance, text=None, draft=utterance.text)
            utterances.append(utterance)
            for field in ("subset", "channel"):
                if field in row and getattr(utterances[-1], field) is None:
                    not_understood.setdefault(field, set()).add(repr(_value(row, field)))
    for field, values in not_understood.items():
        corpus.warn(path, f"{name_some(sorted(values))} is not understood as a {field}")
    return utterances


def with_ids(found: Sequence[Utterance], recordings: Sequence[str]) -> list[Utterance]:
    """Return the utterances with their ids, speakers and recordings filled in.

    An utterance without an id takes its recording's, with a number if there are several.
    """
    uses = Counter(recordings)
    seen = Counter[str]()
    named = []
    for utterance, recording in zip(found, recordings, strict=True):
        seen[recording] += 1
        name = f"{recording}-{seen[recording]:04d}" if uses[recording] > 1 else recording
        name = utterance.id or name
        whole = uses[recording] == 1 and not utterance.start
        speaker = utterance.speaker or recording
        named.append(
            replace(utterance, id=name, speaker=speaker, recording=name if whole else recording)
        )
    return named


def has_audio_column(head: str) -> bool:
    """Return whether the start of a text file is that of a table of utterances."""
    if head.lstrip().startswith(("{", "[")):
        names = re.findall(r'"(\w+)"\s*:', head)
    else:
        rows = (re.split(r"[,;\t|]", line) for line in head.split("\n")[:5])
        names = [cell.strip(' "\r') for cells in rows if len(cells) > 1 for cell in cells]
    return any(name.lower() in FIELDS["audio"] for name in names)


def _row(cells: Mapping[str, str], named: Mapping[str, Sequence[str]]) -> Row:
    row = {}
    for field, candidates in named.items():
        if filled := [column for column in candidates if cells.get(column)]:
            row[field] = (filled[0], cells[filled[0]])
    return row


def _value(row: Row, field: str) -> str:
    return row[field][1] if field in row else ""


def _cells(record: Mapping[str, object]) -> dict[str, str]:
    """Return a record's values as text, under names such as `start_time_s` for `Start time (s)`."""
    cells = {}
    for key, value in record.items():
        value = value.get("path") if isinstance(value, dict) else value  # Hugging Face's audio.
        name = key if key == TOO_WIDE else "_".join(re.findall(r"[^\W_]+", key.lower()))
        cells[name] = "" if value is None else str(value).strip()
    return cells


def _explain(
    path: Path, columns: Sequence[str], named: Mapping[str, Sequence[str]], corpus: Corpus
) -> None:
    read = {column: field for field, names in named.items() for column in names}
    unread = [column for column in columns if column and column not in (*read, TOO_WIDE)]
    parts = [f"{column} is the {field}" for column, field in read.items() if column != field]
    if unread:
        parts.append(f"not read: {name_some(unread, 20)}")
    if parts:
        corpus.explain(path, "; ".join(parts))
    for field, pattern in TELLING_WORDS.items():
        if named[field]:
            continue
        for column in unread:
            if any(re.fullmatch(pattern, word) for word in column.split("_")):
                unit = " in seconds" if field in TIME_FIELDS else ""
                advice = f"if it gives the {field}{unit}"
                corpus.warn(path, f"the column {column} is not read; {advice}, name it `{field}`")


def _from_row(row: Row, audio: Path, where: str, options: CorpusOptions) -> Utterance:
    start = _seconds(*row["start"]) if "start" in row else 0.0
    end = round(start + _seconds(*row["duration"]), 7) if "duration" in row else math.inf
    end = _seconds(*row["end"]) if "end" in row else end
    if not 0 <= start < end:
        raise InputError(f"{where}: start and end must be seconds, in rising order")
    channel = parse_channel(_value(row, "channel")) if options.channel is None else options.channel
    return Utterance(
        _value(row, "id"),
        audio,
        clean_name(_value(row, "speaker")),
        _value(row, "gender").lower()[:1] or None,
        subset_named(_value(row, "subset")),
        text=_value(row, "text") or None,
        start=start,
        end=end if end < math.inf else None,
        channel=channel,
        label=clean_name(_value(row, "label")) or None,
    )


def _seconds(column: str, value: str) -> float:
    """Parse a time in seconds, a clock's `1:02.5`, or milliseconds in a column that says so."""
    return parse_clock(value) / (1000 if column.endswith("_ms") else 1)


def _records(path: Path, encoding: str | None, corpus: Corpus) -> Iterable[Record]:
    if is_json(path):
        return json_records(path, encoding)
    if zipfile.is_zipfile(path) or path.suffix.lower() == ".xls":
        return _table_records(path, encoding)
    text = read_text(path, encoding)
    if path.name.lower().endswith(".trans.txt"):
        return _librispeech_records(path, text)
    if not _has_header(text) and (table := headless_table(path, text)):
        corpus.explain(path, table.reading)
        return table.records
    return _table_records(path, encoding)


def _has_header(text: str) -> bool:
    """Return whether a table has a header, under any titles. A line that names a file is none."""
    lines = text.lstrip().split("\n", SNIFFED_LINES)[:SNIFFED_LINES]
    above_rows = takewhile(lambda line: not FILE_NAME.match(line), lines)
    cells = (
        cell
        for line in above_rows
        for cell in re.split(r"[\t|]" if "|" in line else "[\t,;]", line)
    )
    return any(cell.strip(' "').lower() in FIELDS["audio"] for cell in cells)


def _librispeech_records(path: Path, text: str) -> Iterator[Record]:
    """Yield LibriSpeech's lines of `id text`, whose ids start with the speaker."""
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip():
            name, *said = line.split(None, 1)
            record = {"audio": name, "speaker": name.partition("-")[0], "text": "".join(said)}
            yield f"{path}, line {number}", record


def _table_records(path: Path, encoding: str | None) -> Iterator[Record]:
    names = None
    for line, cells in read_grid(path, encoding, FIELDS["audio"]).rows:
        if names is None:
            header = [clean_name(cell).lower() for cell in cells[: filled_width(cells)]]
            names = header if set(header) & set(FIELDS["audio"]) else None
            continue
        record = dict(zip(names, cells, strict=False))
        if filled_width(cells) > len(names):
            record[TOO_WIDE] = ""
        yield f"{path}, line {line}", record
    if names is None:
        raise InputError(f"{path} is not a corpus: a table needs a header with an `audio` column")
