"""The cache: what was computed from a file, named by that file's content, and checked when read."""

import hashlib
import logging
import math
import os
import re
import time
import zlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import NamedTuple

from sslspeech.errors import InputError
from sslspeech.runtime.files import staged

log = logging.getLogger(__name__)

LIMIT_VARIABLE = "SSLSPEECH_CACHE_LIMIT"
DEFAULT_LIMIT_GB = 20.0
TRIMMED_SHARE = 0.9  # Of the limit, which is left after a trim.
WRITTEN_SHARE_PER_TRIM = 0.02  # The size is checked once for about this share of the limit.
HOUR = 3600.0
# The subfolders, each with the seconds for which an entry is safe from a trim after its last use.
# A run cannot make its piped audio again, and `verified` is left over from earlier releases.
SPARED_SECONDS = {"features": 0, "decoded": 0, "digests": 0, "verified": 0, "piped": 168 * HOUR}
SPARED_SECONDS["drafts"] = math.inf  # The marks of subtitles, which cannot be made again.
ENTRY_NAME = re.compile(r"\.?[0-9a-f]{32}.*")  # No other file there is ever removed.
CHECKSUM_BYTES = 4
LARGE_FILE_BYTES = 1 << 22  # From this size, a file's digest is kept between commands.
CLOCK_STEP = 2.0  # Seconds. Some file systems give one time to two changes this close together.
STARTED = time.time()


class Entry(NamedTuple):
    """A file in the cache. Entries sort by the time of their last use."""

    used: float
    size: int
    kind: str
    path: Path


def cache_folder() -> Path:
    """Return the folder for downloads and for all that can be computed again."""
    if chosen := os.environ.get("SSLSPEECH_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "sslspeech"


def size_limit() -> float:
    """Return the most bytes that the entries should take."""
    text = os.environ.get(LIMIT_VARIABLE) or str(DEFAULT_LIMIT_GB)
    with suppress(ValueError):
        if float(text) > 0:
            return float(text) * 1e9
    raise InputError(f"${LIMIT_VARIABLE} must be a number of gigabytes above 0, not {text!r}")


def file_digest(path: Path) -> str:
    """Return the SHA-256 of a file. It is not read again while its size and its times stand."""
    status = path.stat()
    if abs(time.time() - status.st_mtime) < CLOCK_STEP:
        return _sha256(path)
    state = status.st_ino, status.st_mtime_ns, status.st_ctime_ns
    return _remembered_digest(path.absolute(), status.st_size, state)


@lru_cache(maxsize=1 << 14)
def _remembered_digest(path: Path, size: int, state: tuple[int, ...]) -> str:
    if size < LARGE_FILE_BYTES:
        return _sha256(path)
    note = entry_path("digests", hashlib.sha256(ascii((path, size, state)).encode()).hexdigest())
    if known := read(note):
        return bytes(known).decode()
    digest = _sha256(path)
    write(note, digest.encode())
    return digest


def _sha256(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as stream:
        while block := stream.read(1 << 20):
            digest.update(block)
    return digest.hexdigest()


def entry_path(kind: str, digest: str, suffix: str = "", *settings: object) -> Path:
    """Return the place of what these settings make of the content that has this digest."""
    variant = f"-{hashlib.sha256(ascii(settings).encode()).hexdigest()[:24]}" if settings else ""
    return cache_folder() / kind / digest[:2] / f"{digest[2:34]}{variant}{suffix}"


def read(path: Path) -> memoryview | None:
    """Return what `write` put at `path`, or None if that is absent or damaged."""
    try:
        stored = memoryview(path.read_bytes())
    except OSError:
        return None
    content, checksum = stored[:-CHECKSUM_BYTES], stored[-CHECKSUM_BYTES:]
    if checksum != _checksum(path, content):
        _warn_of_damage(cache_folder())
        return None
    mark_used(path)
    return content


def write(path: Path, content: bytes | memoryview) -> None:
    """Store an entry with its checksum. A full or read-only cache only costs time."""
    with suppress(OSError):
        with staged(path, durable=False) as draft, draft.open("wb") as stream:
            stream.write(content)
            stream.write(_checksum(path, content))
        make_room(path)


def _checksum(path: Path, content: bytes | memoryview) -> bytes:
    return zlib.crc32(content, zlib.crc32(path.name.encode())).to_bytes(CHECKSUM_BYTES, "little")


@cache
def _warn_of_damage(folder: Path) -> None:
    log.warning("the cache in %s has damaged entries, which are made again", folder)


def keep_input(content: bytes, suffix: str = ".wav") -> Path:
    """Return a file in the cache with this content, which a pipe, an archive or a caller gave."""
    digest = hashlib.sha256(content).hexdigest()
    path = entry_path("piped", digest, suffix)
    try:
        if not path.is_file() or file_digest(path) != digest:
            with staged(path, durable=False) as draft:
                draft.write_bytes(content)
            make_room(path)
    except OSError as error:
        raise unwritable(error) from None
    mark_used(path)
    return path


def is_entry(path: Path) -> bool:
    """Return whether this file is one that the cache may remove."""
    return any(path.is_relative_to(cache_folder().absolute() / kind) for kind in SPARED_SECONDS)


def unwritable(reason: object) -> InputError:
    """Return the error for something that had to be written in the cache, and could not be."""
    return InputError(
        f"cannot write in the cache {cache_folder()} ({reason}); free it with "
        "`sslspeech cache --clear`, or set $SSLSPEECH_CACHE to another folder"
    )


def mark_used(path: Path) -> None:
    """Note, to within an hour, that an entry is still of use."""
    with suppress(OSError):
        if time.time() - path.stat().st_mtime > HOUR:
            os.utime(path)


def make_room(newest: Path) -> None:
    """After an entry was written, remove the longest unused ones if the cache is over its limit.

    Each entry draws a lot, by its size, on whether to look. So processes need share no count.
    """
    limit, lot = size_limit(), zlib.crc32(newest.name.encode()) / 2**32
    if newest.stat().st_size <= lot * WRITTEN_SHARE_PER_TRIM * limit:
        return
    stored = sorted(entries())
    size = sum(entry.size for entry in stored)
    wanted = size if size <= limit else TRIMMED_SHARE * limit
    for entry in stored:
        if size <= wanted:
            break
        is_spared = time.time() - entry.used < SPARED_SECONDS[entry.kind]
        is_being_written = entry.path.name.startswith(".") and time.time() - entry.used < HOUR
        if is_spared or is_being_written or entry.path.stem == newest.stem:
            continue
        if entry.used > STARTED:
            _warn_of_limit(limit)
        with suppress(OSError):  # Another process has removed it, or has it open.
            entry.path.unlink()
        size -= entry.size


@cache
def _warn_of_limit(limit: float) -> None:
    advice = f"set ${LIMIT_VARIABLE} higher to compute less again"
    log.warning("this work needs more than the cache's limit of %g GB; %s", limit / 1e9, advice)


def entries() -> Iterator[Entry]:
    """Yield all that counts against the limit, which downloaded corpora do not."""
    for kind in SPARED_SECONDS:
        for path in (cache_folder() / kind).rglob("*"):
            if ENTRY_NAME.fullmatch(path.name):
                with suppress(OSError):
                    status = path.stat()
                    yield Entry(status.st_mtime, status.st_size, kind, path)


def clear() -> None:
    """Remove every entry that can be made again."""
    for entry in [entry for entry in entries() if entry.kind != "drafts"]:
        entry.path.unlink(missing_ok=True)


def forget(digest: str) -> None:
    """Remove all that was made of the content that has this digest."""
    for kind in SPARED_SECONDS:
        prefix = entry_path(kind, digest)
        for path in list(prefix.parent.glob(f"{prefix.name}*")):
            path.unlink(missing_ok=True)
