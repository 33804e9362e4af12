"""Precomputed features in `.npy` files, and the matrices and audio in Kaldi archives."""

import os
from pathlib import Path
from typing import BinaryIO

import numpy as np

from sslspeech.data.corpus import Utterance
from sslspeech.errors import InputError
from sslspeech.runtime.cache import keep_input

RANGE_OVERSHOOT = 3  # Frames by which a range may pass its matrix's end, as Kaldi allows.


def read_features(utterance: Utterance, frame_rate: float) -> np.ndarray:
    """Read an utterance's precomputed features, as frames [T, F] in float32."""
    path, rows, columns = utterance.audio, utterance.rows, utterance.columns
    try:
        matrix = np.load(path) if utterance.offset is None else read_matrix(path, utterance.offset)
        if matrix.ndim == 3 and len(matrix) == 1:
            matrix = matrix[0]
        matrix = np.array(matrix, np.float32)
    except (OSError, ValueError, EOFError, AttributeError) as error:  # The last is of an `.npz`.
        raise InputError(f"cannot read features from {path}: {error}") from None
    if matrix.ndim == 2:
        height, width = matrix.shape
        rows = range(height) if rows is None else rows
        columns = columns or range(width)
        if rows.stop > height + RANGE_OVERSHOOT or columns.stop > width:
            raise InputError(
                f"{path}: the range of {utterance.id} leaves its {height} x {width} matrix"
            )
        last = None if utterance.end is None else round(utterance.end * frame_rate)
        matrix = matrix[rows.start : rows.stop, columns.start : columns.stop]
        matrix = matrix[round(utterance.start * frame_rate) : last]
    if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise InputError(
            f"{path} must hold finite features [frames, dimensions] for {utterance.id}"
        )
    return np.ascontiguousarray(matrix)


def read_matrix(path: Path, offset: int) -> np.ndarray:
    """Read the matrix at `offset` in an archive, binary (compressed or not) or text."""
    try:
        with path.open("rb") as stream:
            stream.seek(offset)
            return _next_matrix(stream)
    except Exception as error:  # kaldiio reports bad input with all kinds of errors.
        raise InputError(f"{path} has no matrix at byte {offset}: {error!r}") from None


def extract_audio(path: Path, offset: int) -> Path | None:
    """Return a cached copy of the recording at `offset` in an archive, or None if none is there."""
    try:
        with path.open("rb") as stream:
            stream.seek(offset)
            if not (size := _enter_audio(stream)):
                return None
            return keep_input(stream.read(min(size, path.stat().st_size)))
    except OSError as error:
        raise InputError(f"cannot copy the audio out of {path}: {error}") from None


def offsets(path: Path) -> dict[str, int]:
    """Return the byte at which each key's matrix or recording starts in an archive."""
    from kaldiio import matio

    starts = {}
    try:
        with path.open("rb") as stream:
            while (key := matio.read_token(stream)) and key.strip():
                starts[key.strip()] = stream.tell()
                if size := _enter_audio(stream):
                    stream.seek(size, os.SEEK_CUR)
                else:
                    _next_matrix(stream)
    except Exception as error:
        raise InputError(f"{path} is not a Kaldi archive of matrices or audio: {error!r}") from None
    return starts


def _enter_audio(stream: BinaryIO) -> int:
    """If a recording comes next, go to its first byte and return its size; else stay, with 0."""
    start = stream.tell()
    head = stream.read(16)
    if head.startswith(b"AUDIO") and len(head) > 6:  # kaldiio's: the size's width, then the size.
        stream.seek(start + 6 + head[5])
        return int.from_bytes(head[6 : 6 + head[5]], "little")
    stream.seek(start)
    return 8 + int.from_bytes(head[4:8], "little") if head.startswith(b"RIFF") else 0


def _next_matrix(stream: BinaryIO) -> np.ndarray:
    """Read the next matrix, without kaldiio's general reader, which would also unpickle."""
    from kaldiio import matio

    binary = stream.read(2) == b"\0B"
    stream.seek(-2, os.SEEK_CUR)
    read = matio.read_matrix_or_vector if binary else matio.read_ascii_mat
    return np.asarray(read(stream))
