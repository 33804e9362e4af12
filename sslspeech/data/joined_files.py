"""Telling a file that is several recordings end to end, of which decoders read only the first."""

from pathlib import Path
from typing import BinaryIO

BLOCK_BYTES = 1 << 20
FLAC_START_BYTES = 8  # Its mark and its first block's header, which will not recur by chance.


def is_joined(path: Path) -> bool:
    """Return whether a second WAV, AIFF, AU, FLAC or MP4 file starts inside the first."""
    with path.open("rb") as stream:
        head = stream.read(12)
        mark = head[:4]
        if mark == b"fLaC":
            return _holds(stream, head[:FLAC_START_BYTES])
        if head[4:8] == b"ftyp":
            return _box_types(stream).count(b"ftyp") > 1
        ends = {
            b"RIFF": 8 + int.from_bytes(head[4:8], "little"),
            b"FORM": 8 + int.from_bytes(head[4:8], "big"),
            b".snd": int.from_bytes(head[4:8], "big") + int.from_bytes(head[8:12], "big"),
        }
        stream.seek(max(len(head), ends.get(mark, 0)))
        return mark in ends and mark in stream.read(5)  # A byte of padding may come first.


def _holds(stream: BinaryIO, wanted: bytes) -> bool:
    """Return whether the rest of a file holds these bytes."""
    overlap = b""
    while block := stream.read(BLOCK_BYTES):
        if wanted in overlap + block:
            return True
        overlap = block[-len(wanted) :]
    return False


def _box_types(stream: BinaryIO) -> list[bytes]:
    """Return the types of an MP4 file's outermost boxes."""
    types = []
    length = stream.seek(0, 2)
    start = 0
    while start < length:
        stream.seek(start)
        header = stream.read(16)
        types.append(header[4:8])
        size = int.from_bytes(header[:4], "big")
        if size == 1:  # It is too large for 32 bits.
            size = int.from_bytes(header[8:], "big")
        start += size if size >= 8 else length
    return types
