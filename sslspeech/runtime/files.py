"""Writing files and folders so that a crash leaves the old version or the new, never a part."""

import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]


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
    """Write a file atomically. One that is there keeps its mode and group, and a link stays one."""
    target = path.resolve()
    with staged(target) as draft:
        draft.touch()
        if target.is_file():  # Before the content, which may be private.
            draft.chmod(target.stat().st_mode | stat.S_IWUSR)
            with suppress(OSError, AttributeError):  # Windows has no groups.
                shutil.chown(draft, group=target.stat().st_gid)
        draft.write_bytes(content)


def rewrite_bytes(path: Path, content: bytes) -> None:
    """Give a person's file new content. It keeps its mode, its owner and its hard links.

    A file with other links or another owner must be written into, which is not atomic. Until that
    is done, its former content lies beside it in a file that ends in `.backup`.
    """
    target = path.resolve()
    status = target.stat()
    if status.st_nlink == 1 and (not hasattr(os, "geteuid") or status.st_uid == os.geteuid()):
        write_bytes(target, content)
        return
    backup = target.with_name(f"{target.name}.{uuid.uuid4().hex[:8]}.backup")
    backup.touch(0o600)
    try:
        write_bytes(backup, target.read_bytes())
    except BaseException:
        backup.unlink()
        raise
    with target.open("rb+") as stream:
        stream.write(content)
        stream.truncate()
        stream.flush()
        os.fsync(stream.fileno())
    backup.unlink()


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically. Results that a person may edit go through `OutputFiles`."""
    write_bytes(path, encoded(text))
