"""Features in the cache, named by the audio's content, the stretch of it, and the settings."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sslspeech.data.corpus import Utterance
from sslspeech.errors import InputError
from sslspeech.runtime import cache

VERSION = 3  # Raise it when the same settings come to give other features.


def path_of(utterance: Utterance, settings: Sequence[object], suffix: str) -> Path:
    """Return where an array (`.npy`) or several named ones (`.npz`) are kept."""
    try:
        digest = cache.file_digest(utterance.audio)
    except OSError as error:
        raise InputError(f"cannot read {utterance.audio}: {error.strerror}") from None
    span = (utterance.start, utterance.end, utterance.channel)
    return cache.entry_path("features", digest, suffix, VERSION, span, *settings)


def read(path: Path) -> Any:
    """Return the arrays that were written at `path`, or None if they are absent or damaged."""
    if (content := cache.read(path)) is None:
        return None
    arrays = np.load(io.BytesIO(content))
    return arrays if isinstance(arrays, np.ndarray) else dict(arrays)


def write(path: Path, arrays: np.ndarray | Mapping[str, Any]) -> None:
    """Keep arrays at `path`, if the cache can be written."""
    stream = io.BytesIO()
    if isinstance(arrays, np.ndarray):
        np.save(stream, arrays)
    else:
        np.savez(stream, **arrays)
    cache.write(path, stream.getbuffer())
