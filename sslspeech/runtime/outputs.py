"""Writing results for people, who may correct them, so that no correction is ever lost.

A hidden file in each output folder has a line of JSON for each file that was written there, with
its name, its checksum, and the checksum of the recording that it is about. Version 2 added the
marks of the drafts in a file that cannot hold them.
"""

import hashlib
import json
import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from sslspeech.errors import InputError
from sslspeech.runtime.cache import file_digest
from sslspeech.runtime.files import encoded, write_bytes

log = logging.getLogger(__name__)

RECORD_FILE = ".sslspeech-outputs.jsonl"
RECORD_VERSION = 2

Points = list[list[Any]]  # The time and the label of each mark.


class Record(NamedTuple):
    """A file as it was written. `recording` is None for one such as a report."""

    sha256: str
    recording: str | None


class OutputFiles:
    """Replaces a file only if it is still as sslspeech wrote it, and is about the same recording.

    Args:
        overwrite: Replace any file.
    """

    def __init__(self, overwrite: bool = False) -> None:
        self.overwrite = overwrite
        self._folders: dict[Path, dict[str, set[Record]]] = {}

    def write(
        self,
        path: Path,
        text: str | bytes,
        recording: Path | None = None,
        role: str = "",
        drafts: Points | None = None,
    ) -> Path:
        """Write `text` at `path`, or beside a file that must be kept, as `name (2).suffix`.

        Args:
            role: A file is replaced only by one of the same role, which must hold all that it held.
            drafts: The marks of the drafts in a file that cannot hold them.

        Returns:
            The path that was written.
        """
        if path.is_dir():
            raise InputError(f"{path} is a folder; the output needs the name of a file")
        content = text if isinstance(text, bytes) else encoded(text)
        about = file_digest(recording) + role if recording else None
        record = Record(hashlib.sha256(content).hexdigest(), about)
        target = path
        if reason := None if self.overwrite else self._reason_to_keep(path, record):
            numbered = (path.with_stem(f"{path.stem} ({number})") for number in count(2))
            target = next(x for x in numbered if not self._reason_to_keep(x, record))
            message = "kept %s, which %s; the new output is beside it, as %r"
            log.warning(message, path, reason, target.name)
        # First, so that a crash leaves no file without its record.
        self._remember(target, record, drafts)
        write_bytes(target, content)
        return target

    def refuse_corpus(self, sources: Mapping[Path, Iterable[Path | None]]) -> None:
        """Refuse outputs that would all fall on a corpus's own files, beside their `sources`."""

        def is_of_corpus(path: Path) -> bool:
            folders = {source.resolve().parent for source in sources[path] if source}
            return path.exists() and path.resolve().parent in folders and not self.was_written(path)

        if sources and not self.overwrite and all(map(is_of_corpus, sources)):
            raise InputError(
                f"{next(iter(sources))} is part of the corpus; choose another folder for the output"
            )

    def remove(self, path: Path) -> None:
        """Remove an output that is out of date, unless a person has changed it."""
        if self.is_as_written(path):
            path.unlink()

    def is_as_written(self, path: Path) -> bool:
        """Return whether sslspeech wrote this file, and nobody has changed it since."""
        records = self._records_of(path)
        return bool(records) and path.is_file() and file_digest(path) in dict(records)

    def was_written(self, path: Path) -> bool:
        """Return whether sslspeech ever wrote a file of this name in this folder."""
        return bool(self._records_of(path))

    def _reason_to_keep(self, path: Path, new: Record) -> str | None:
        if not path.exists() or (path.is_file() and not path.stat().st_size):
            return None
        sha256 = file_digest(path) if path.is_file() else ""
        if sha256 == new.sha256 or Record(sha256, new.recording) in self._records_of(path):
            return None
        if self.is_as_written(path):
            return "is about another recording, or comes from another command"
        return "has been changed" if self.was_written(path) else "may be a person's work"

    def _records_of(self, path: Path) -> set[Record]:
        if path.parent not in self._folders:
            self._folders[path.parent] = _read_records(path.parent)
        return self._folders[path.parent].setdefault(path.name, set())

    def _remember(self, path: Path, record: Record, drafts: Points | None) -> None:
        if record in self._records_of(path) and drafts is None:
            return
        fields = {"version": RECORD_VERSION, "name": path.name, **record._asdict()}
        line = json.dumps(fields if drafts is None else fields | {"drafts": drafts})
        path.parent.mkdir(parents=True, exist_ok=True)
        with (path.parent / RECORD_FILE).open("ab") as stream:  # Others may be appending too.
            stream.write(f"{line}\n".encode())
        self._records_of(path).add(record)


def recorded_drafts(path: Path) -> Points | None:
    """Return the marks that were last recorded for a file, or None if none ever were."""
    return _last_line_of(path).get("drafts")


def is_of_version_1(path: Path) -> bool:
    """Return whether a file is exactly as it was written with version 1 of the record."""
    line = _last_line_of(path)
    return line.get("version") == 1 and line["sha256"] == file_digest(path)


def _last_line_of(path: Path) -> dict[str, Any]:
    path = path.resolve()
    with suppress(OSError):
        status = (path.parent / RECORD_FILE).stat()
        return _last_lines(path.parent, status.st_size, status.st_mtime_ns).get(path.name, {})
    return {}


@lru_cache(maxsize=4)
def _last_lines(folder: Path, size: int, modified: int) -> dict[str, dict[str, Any]]:
    return {line["name"]: line for line in _lines(folder)}


def _read_records(folder: Path) -> dict[str, set[Record]]:
    """Return the records by file name."""
    records: dict[str, set[Record]] = {}
    for line in _lines(folder):
        records.setdefault(line["name"], set()).add(Record(line["sha256"], line["recording"]))
    return records


def _lines(folder: Path) -> Iterator[dict[str, Any]]:
    """Yield the lines of a folder's record. One that is damaged only makes its file be kept."""
    with suppress(OSError):
        for text in (folder / RECORD_FILE).read_bytes().splitlines():
            with suppress(ValueError, KeyError, TypeError):
                line = json.loads(text)
                if all(isinstance(line[key], str | None) for key in ("name", *Record._fields)):
                    yield line
