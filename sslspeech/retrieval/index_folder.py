"""An index on disk: a copy of its model, its shards, and `index.json`, which lists them.

A shard is written before the list that names it, and the list is replaced atomically. So an
index that is killed while it grows opens as it was after its last whole shard.

Version 1 is an index of lattices, with one file for each shard. Version 2 is an index of an
encoder's frames, whose shards have several files, and whose inverted files span several shards.
"""

import hashlib
import json
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import safetensors.numpy
import safetensors.torch
from filelock import FileLock

from sslspeech import __version__
from sslspeech.errors import InputError
from sslspeech.models.storage import (
    StoredModel,
    check_format,
    fingerprint,
    read_model,
    reading,
    write_model,
)
from sslspeech.retrieval.shards import Shard
from sslspeech.runtime.files import cache_folder, staged, write_text

T = TypeVar("T")

FORMAT, FORMAT_VERSION = "sslspeech-index", 2
LISTING, MODEL, STARTED = "index.json", "model", ".started"
WRITING = ".lock"


class PieceLocation(NamedTuple):
    """Where a piece is.

    Attributes:
        id: Its utterance's.
        start: Seconds into the recording at which the piece starts, and `origin` its utterance.
        signature: Of the utterance's audio, to tell when the same is added again.
    """

    id: str
    audio: str
    channel: int | None
    origin: float
    start: float
    seconds: float
    signature: str


class IndexFolder:
    """Reads and extends one."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def model(self) -> StoredModel:
        """The model that it was made with."""
        expected, model = self._listing()["model"], read_model(self.path / MODEL)
        if fingerprint(model) != expected:
            raise InputError(
                f"{self.path} is damaged: its model is not the one that it was made with"
            )
        return model

    def exists(self) -> bool:
        """Whether the index has been started. Anything else in its place is refused."""
        own = {MODEL, STARTED, LISTING}
        if not (self.path / LISTING).exists() and self.path.exists():
            strangers = self.path.is_file() or any(
                x.name not in own and x.name[0] != "." for x in self.path.iterdir()
            )
            if strangers or ((self.path / MODEL).exists() and not (self.path / STARTED).exists()):
                raise InputError(f"{self.path} exists and is not an index; choose another path")
        return (self.path / LISTING).exists()

    @property
    def version(self) -> int:
        """Of its format."""
        return int(self._listing()["format_version"])

    def create(self, model: StoredModel, version: int = 1) -> None:
        """Start an empty index, unless there is one of the same model."""
        self.exists()
        with self.locked():
            if not (self.path / LISTING).exists():
                (self.path / STARTED).touch()  # A model in here is now ours, not the user's.
                write_model(self.path / MODEL, model)
                self._write({"format_version": version, "model": fingerprint(model), "shards": []})
            elif self._listing()["model"] != fingerprint(model):
                raise InputError(
                    f"{self.path} was made with a different model; "
                    f"use {self.path / MODEL}, or another folder"
                )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers out. A killed one's lock ends with it."""
        self.path.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path / WRITING):
            yield

    def shards(self, skipped: int = 0) -> Iterator[tuple[Shard, list[PieceLocation]]]:
        """Those after the first `skipped`, memory-mapped."""
        for listed in self._listing()["shards"][skipped:]:
            try:
                _verify(path := self.path / listed["file"], listed["sha256"])
                arrays = _mapped_arrays(path)
                yield (
                    Shard.from_arrays(arrays),
                    [PieceLocation(*x) for x in json.loads(arrays["entries"].tobytes())],
                )
            except (OSError, ValueError, KeyError, TypeError) as error:
                raise InputError(f"{self.path} is damaged: {error}") from None

    def append(self, shard: Shard, entries: Sequence[PieceLocation]) -> None:
        """Add a shard. Hold the lock."""
        listing, described = self._listing(), np.frombuffer(json.dumps(entries).encode(), np.uint8)
        content = safetensors.numpy.save({**shard.arrays(), "entries": described})
        name = self._write_shard_file(listing, ".safetensors", content)
        listing["shards"].append({"file": name, "sha256": hashlib.sha256(content).hexdigest()})
        self._write(listing)

    def read_files(self, read: Callable[[dict[str, Path]], T], skipped: int) -> Iterator[T]:
        """What `read` makes of each later shard's files, by suffix. They are not read whole, so
        only their sizes are checked."""
        for listed in self._listing()["shards"][skipped:]:
            with reading(self.path):
                found = read({Path(x).suffix: self._whole(x, size) for x, size in listed.items()})
            yield found

    def append_files(self, files: Mapping[str, bytes]) -> None:
        """Add a shard that consists of these files, by suffix. Hold the lock."""
        listing = self._listing()
        sizes = {self._write_shard_file(listing, key, x): len(x) for key, x in files.items()}
        listing["shards"].append(sizes)
        self._write(listing)

    def read_inverted(self, read: Callable[[Path, range], T]) -> list[T]:
        """What `read` makes of each inverted file and the numbers of its shards."""
        with reading(self.path):
            listed = self._listing().get("inverted", [])
            return [read(self._whole(x["file"], x["size"]), range(*x["shards"])) for x in listed]

    def replace_inverted(self, shards: range, content: bytes) -> None:
        """Add the inverted file of the last shards, in place of any they had. Hold the lock."""
        listing, name = self._listing(), f"shard-{shards[0]:05d}-to-{shards[-1]:05d}.faiss"
        with staged(self.path / name) as draft:
            draft.write_bytes(content)
        kept = [x for x in listing.get("inverted", []) if x["shards"][0] not in shards]
        kept.append({"file": name, "size": len(content), "shards": [shards.start, shards.stop]})
        self._write({**listing, "inverted": kept})
        for unlisted in {*self.path.glob("shard-*.faiss")} - {self.path / x["file"] for x in kept}:
            with suppress(OSError):  # Windows keeps a file that a search has open.
                unlisted.unlink()

    def _whole(self, name: str, size: int) -> Path:
        if (path := self.path / Path(name).name).stat().st_size != size:
            raise InputError(f"{self.path} is damaged: {path.name} has another size")
        return path

    def _write_shard_file(self, listing: dict[str, Any], suffix: str, content: bytes) -> str:
        for leftover in self.path.glob(".shard-*"):
            leftover.unlink()
        name = f"shard-{len(listing['shards']):05d}{suffix}"
        with staged(self.path / name) as draft:
            draft.write_bytes(content)
        return name

    def _write(self, listing: dict[str, Any]) -> None:
        header = {"format": FORMAT, "written_by": f"sslspeech {__version__}"}
        write_text(self.path / LISTING, json.dumps({**header, **listing}, indent=1) + "\n")

    def _listing(self) -> dict[str, Any]:
        if not (self.path / LISTING).is_file():
            why = f"it has no {LISTING}" if self.path.exists() else "it does not exist"
            raise InputError(f"{self.path} is not an index: {why}")
        with reading(self.path):
            listing = json.loads((self.path / LISTING).read_bytes())
            check_format(listing, self.path, FORMAT, FORMAT_VERSION)
            known = {key: listing[key] for key in ("format_version", "model")}
            known |= {"inverted": list(listing["inverted"])} if "inverted" in listing else {}
            return {**known, "shards": list(listing["shards"])}


def _verify(path: Path, sha256: str) -> None:
    """Check a file against its checksum, unless the cache says that it has not changed since."""
    status = path.stat()
    state = str(path.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns, sha256
    mark = cache_folder() / "verified" / hashlib.sha256(ascii(state).encode()).hexdigest()[:32]
    if mark.exists():
        return
    if hashlib.sha256(path.read_bytes()).hexdigest() != sha256:
        raise ValueError(f"{path.name} does not match its checksum")
    with suppress(OSError):
        mark.parent.mkdir(parents=True, exist_ok=True)
        mark.touch()


def _mapped_arrays(path: Path) -> dict[str, np.ndarray]:
    """Those of a safetensors file. The library maps them only for torch."""
    return {name: tensor.numpy() for name, tensor in safetensors.torch.load_file(path).items()}
