"""An index on disk: a copy of its model, its shards, and `index.json`, which lists them.

A file is written before the list that names it, and the list is replaced atomically. So an index
that is killed while it changes opens as it was after its last whole step.

Version 1 is an index of lattices, and version 2 one of an encoder's frames. Version 3 is either,
as its model's kind says. Its pieces name their corpus, and its shards' numbers may have gaps.
In version 4, the pieces also name their speaker.
"""

import hashlib
import json
import shutil
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

from filelock import FileLock

from sslspeech import __version__, migrations
from sslspeech.errors import InputError
from sslspeech.models.storage import (
    DESCRIPTION_FILE,
    StoredModel,
    check_format,
    fingerprint,
    read_model,
    reading,
    write_model,
)
from sslspeech.retrieval.locations import PieceLocation
from sslspeech.runtime.cache import file_digest
from sslspeech.runtime.files import write_bytes, write_text

FORMAT = "sslspeech-index"
FORMAT_VERSION = 4
LISTING = "index.json"
MODEL = "model"
TEXTS = ".words"
STARTED = ".started"
WRITING = ".lock"
FORGETTING = ".forgetting"  # Lists what is being taken out, until all of that is gone.

# Either one `file` with its `sha256`, or each file's size by its name.
ListedShard = dict[str, Any]


@dataclass(frozen=True)
class Listing:
    """The content of `index.json`.

    Attributes:
        model: The fingerprint of its model, and `next_model` of one that is replacing it.
        inverted: For each inverted `file`, its `size`, and the range of `shards` that it covers.
        texts: The file of its utterances' words, if it has any, listed as a shard is.
        written: How many shards and other files it has ever had. That numbers the next.
    """

    model: str
    shards: list[ListedShard] = field(default_factory=list)
    inverted: list[dict[str, Any]] = field(default_factory=list)
    written: int = 0
    next_model: str | None = None
    texts: ListedShard | None = None

    @property
    def files(self) -> set[str]:
        """The names of all the files that `index.json` lists."""
        shards = [*self.shards, self.texts or {}]
        shard_files = (name for shard in shards for name in _names(shard))
        return {*shard_files, *(inverted["file"] for inverted in self.inverted)}


class IndexFolder:
    """The files of an index on disk. Hold the lock for any change to them."""

    def __init__(self, path: Path) -> None:
        self.path = path

    @property
    def kind(self) -> str:
        """The kind of the index's model, which tells the kind of index."""
        self.listing()
        with reading(self.path):
            return str(json.loads((self.path / MODEL / DESCRIPTION_FILE).read_bytes())["kind"])

    def model(self) -> StoredModel:
        """Return the model that the index was made with."""
        listing = self.listing()
        model = read_model(self.path / MODEL)
        if fingerprint(model) not in (listing.model, listing.next_model):
            raise InputError(
                f"{self.path} is damaged: its model is not the one that it was made with"
            )
        return model

    def exists(self) -> bool:
        """Return whether the index has been started. Anything else in its place is refused."""
        index_names = {MODEL, STARTED, LISTING}
        if not (self.path / LISTING).exists() and self.path.exists():
            is_foreign = self.path.is_file() or any(
                x.name not in index_names and x.name[0] != "." for x in self.path.iterdir()
            )
            if is_foreign or ((self.path / MODEL).exists() and not (self.path / STARTED).exists()):
                raise InputError(f"{self.path} exists and is not an index; choose another path")
        return (self.path / LISTING).exists()

    def create(self, model: StoredModel, stored_anew: Callable[[StoredModel], StoredModel]) -> None:
        """Start an empty index, unless there is one of the same model.

        Args:
            stored_anew: Gives a model of any release as this one would store it.
        """
        self.exists()
        with self.locked():
            if not (self.path / LISTING).exists():
                (self.path / STARTED).touch()  # A model in here is now ours, not the user's.
                write_model(self.path / MODEL, model)
                self.commit(Listing(fingerprint(model)))
            elif fingerprint(stored_anew(self.model())) != fingerprint(model):
                raise InputError(
                    f"{self.path} was made with a different model; "
                    f"use {self.path / MODEL}, or another folder"
                )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other writers out of the index. A killed writer's lock ends with it."""
        self.path.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path / WRITING):
            yield

    def listing(self) -> Listing:
        """Read `index.json`, of any version."""
        if not (self.path / LISTING).is_file():
            why = f"it has no {LISTING}" if self.path.exists() else "it does not exist"
            raise InputError(f"{self.path} is not an index: {why}")
        with reading(self.path):
            stored = json.loads((self.path / LISTING).read_bytes())
            check_format(stored, self.path, FORMAT, FORMAT_VERSION)
            stored = migrations.index_listing(stored)
            return Listing(**{x.name: stored[x.name] for x in fields(Listing)})

    def commit(self, listing: Listing) -> None:
        """Replace `index.json`."""
        header = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "written_by": f"sslspeech {__version__}",
        }
        write_text(self.path / LISTING, json.dumps(header | asdict(listing), indent=1) + "\n")

    def paths_of(self, shard: ListedShard) -> dict[str, Path]:
        """Return a shard's files by suffix, after checking their listed checksum or sizes."""
        if "sha256" not in shard:
            return {Path(name).suffix: self.path_of(name, size) for name, size in shard.items()}
        path = self.path / Path(shard["file"]).name
        if file_digest(path) != shard["sha256"]:
            raise InputError(f"{self.path} is damaged: {path.name} does not match its checksum")
        return {path.suffix: path}

    def path_of(self, name: str, size: int) -> Path:
        """Return the path of a listed file, after checking that it has `size` bytes."""
        if (path := self.path / Path(name).name).stat().st_size != size:
            raise InputError(f"{self.path} is damaged: {path.name} has another size")
        return path

    def write_shard(self, number: int, files: Mapping[str, bytes]) -> ListedShard:
        """Write a shard's files, by suffix, and return how to list them.

        A single file gets a checksum. Several are too large to read whole, and get their sizes.
        """
        named = {f"shard-{number:05d}{suffix}": content for suffix, content in files.items()}
        for name, content in named.items():
            write_bytes(self.path / name, content)
        if len(named) > 1:
            return {name: len(content) for name, content in named.items()}
        return {"file": name, "sha256": hashlib.sha256(content).hexdigest()}

    def append(self, files: Mapping[str, bytes]) -> None:
        """Add a shard that consists of these files, by suffix."""
        listing = self.listing()
        shards = [*listing.shards, self.write_shard(listing.written, files)]
        self.commit(replace(listing, shards=shards, written=listing.written + 1))

    def replace_inverted(self, shards: range, content: bytes) -> None:
        """Add the inverted file of the last shards, in place of any that they had."""
        listing = self.listing()
        name = f"shard-{listing.written:05d}.faiss"
        write_bytes(self.path / name, content)
        kept = [x for x in listing.inverted if x["shards"][0] not in shards]
        kept.append({"file": name, "size": len(content), "shards": [shards.start, shards.stop]})
        self.commit(replace(listing, inverted=kept, written=listing.written + 1))

    def read_texts(self) -> bytes | None:
        """Return the content of the index's file of words, or None if it has none."""
        listed = self.listing().texts
        with reading(self.path):
            return self.paths_of(listed)[TEXTS].read_bytes() if listed else None

    def replace_texts(self, content: bytes | None) -> None:
        """Replace the index's file of words, or take it off the listing if `content` is None."""
        listing = self.listing()
        texts = self.write_shard(listing.written, {TEXTS: content}) if content else None
        self.commit(replace(listing, texts=texts, written=listing.written + 1))

    def replace_model(self, model: StoredModel) -> None:
        """Change the model. At any moment, the listing names the one that is there."""
        listing = replace(self.listing(), model=fingerprint(self.model()))
        self.commit(replace(listing, next_model=fingerprint(model)))
        write_model(self.path / MODEL, model)
        self.commit(replace(listing, model=fingerprint(model), next_model=None))

    def forgetting(self) -> list[PieceLocation]:
        """Return the pieces that a `forget` has begun to take out, and has not finished."""
        if not (self.path / FORGETTING).exists():
            return []
        with reading(self.path):
            return [
                PieceLocation(*row) for row in json.loads((self.path / FORGETTING).read_bytes())
            ]

    def begin_forgetting(self, pieces: Sequence[PieceLocation]) -> None:
        """Note the pieces that are about to be taken out, for a later change to finish."""
        write_text(self.path / FORGETTING, json.dumps(pieces))

    def end_forgetting(self) -> None:
        """Remove that note, and any that was left half written."""
        for path in (*self.path.glob(f".{FORGETTING}.*"), self.path / FORGETTING):
            path.unlink(missing_ok=True)

    def remove_unlisted(self) -> list[Path]:
        """Delete files that were replaced or left half written, and return those that remain."""
        listed = self.listing().files
        present = [*self.path.glob("shard-*"), *self.path.glob(".shard-*")]
        unlisted = [path for path in present if path.name not in listed]
        for path in unlisted:
            with suppress(OSError):  # Windows keeps a file that a search has open.
                path.unlink()
        for folder in self.path.glob(f".{MODEL}.*"):
            shutil.rmtree(folder, ignore_errors=True)
        return [path for path in unlisted if path.exists()]


def _names(shard: ListedShard) -> Sequence[str]:
    return [shard["file"]] if "sha256" in shard else list(shard)
