"""Writing files and folders so that a crash leaves the old version or the new, never a part."""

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


def encoded(text: str) -> bytes:
    """Return text as UTF-8. A byte of a file's name that is no character becomes an escape."""
    return text.encode("utf-8", "backslashreplace")


def write_bytes(path: Path, content: bytes) -> None:
    """Write a file atomically."""
    with staged(path) as draft:
        draft.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically. Results that a person may edit go through `OutputFiles`."""
    write_bytes(path, encoded(text))
