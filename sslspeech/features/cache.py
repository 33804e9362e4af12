"""Features on disk, named by the audio file, the stretch of it, and the settings."""

import hashlib
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np

from sslspeech.data.corpus import Utterance
from sslspeech.errors import InputError
from sslspeech.runtime.files import cache_folder, staged

VERSION = 1  # Raise it when the same settings come to give other features.


def path_of(utterance: Utterance, settings: Sequence[object], suffix: str) -> Path:
    """Where an array (`.npy`) or several named ones (`.npz`) are kept."""
    try:
        status = utterance.audio.stat()
    except OSError as error:
        raise InputError(f"cannot read {utterance.audio}: {error.strerror}") from None
    source = (str(utterance.audio), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    span = (utterance.start, utterance.end, utterance.channel)
    key = hashlib.sha256(ascii((VERSION, source, span, *settings)).encode()).hexdigest()
    return cache_folder() / "features" / key[:2] / f"{key[2:34]}{suffix}"


def read(path: Path) -> Any:
    """What was written there, or None if it is absent or damaged."""
    with suppress(OSError, ValueError, EOFError, BadZipFile), path.open("rb") as stream:
        found = np.load(stream)
        return found if isinstance(found, np.ndarray) else dict(found)
    return None


def write(path: Path, arrays: np.ndarray | Mapping[str, Any]) -> None:
    """A full or read-only cache only costs time."""
    with suppress(OSError), staged(path, durable=False) as draft, draft.open("wb") as stream:
        if isinstance(arrays, np.ndarray):
            np.save(stream, arrays)
        else:
            np.savez(stream, **arrays)
