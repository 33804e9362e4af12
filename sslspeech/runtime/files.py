"""Writing files and folders so that a crash leaves the old version or the new, never a part."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def staged(path: Path, durable: bool = True, replacing: bool = True) -> Iterator[Path]:
    """Yield a path to create, as a file or a folder; on success it replaces `path`.

    `durable` also waits for the disk, so that the result survives a power cut. Without `replacing`,
    a folder that another process has made meanwhile stands, since it may be in use.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name[:64]}.{uuid.uuid4().hex[:8]}")
    try:
        yield draft
        for file in filter(Path.is_file, [draft, *draft.glob("*")] if durable else []):
            with file.open("rb+") as stream:
                os.fsync(stream.fileno())
        if not replacing:
            try:
                draft.rename(path)
            except OSError:
                if not path.is_dir():
                    raise
        elif path.is_dir():
            old = path.rename(draft.with_name(f"{draft.name}.old"))
            draft.rename(path)
            shutil.rmtree(old)
        else:
            draft.replace(path)
    finally:
        if draft.is_dir():
            shutil.rmtree(draft)
        draft.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically."""
    with staged(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="\n")


def cache_folder() -> Path:
    """Where downloads and other things that can be made again are kept."""
    if chosen := os.environ.get("SSLSPEECH_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sslspeech"


def derived_path(source: Path, kind: str, suffix: str, *settings: object) -> Path:
    """Where the cache keeps something made from `source`. It changes when the file does."""
    status = source.stat()
    facts = (str(source.resolve()), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    key = hashlib.sha256(ascii((*facts, *settings)).encode()).hexdigest()
    return cache_folder() / kind / key[:2] / f"{key[2:34]}{suffix}"
