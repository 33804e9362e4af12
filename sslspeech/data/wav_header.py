"""Mending a WAV header that claims less audio than its file holds."""

import io
import struct
from pathlib import Path


def mended_wav(path: Path, header: bytes) -> io.BytesIO | None:
    """Return a copy of the file with its true length, or None if it needs none."""
    if header[:4] != b"RIFF" or header[8:12] != b"WAVE":
        return None
    at = 12
    while at + 8 <= len(header) and header[at : at + 4] != b"data":
        size = struct.unpack_from("<I", header, at + 4)[0]
        at += 8 + size + size % 2
    if at + 8 > len(header):
        return None
    claimed = struct.unpack_from("<I", header, at + 4)[0]
    held = path.stat().st_size - at - 8
    if held - claimed < 8 or held >= 1 << 32:
        return None
    with path.open("rb") as stream:
        stream.seek(at + 8 + claimed)
        after = stream.read(9)
    for pad in {0, claimed % 2}:  # Metadata may follow the audio.
        name = after[pad : pad + 4]
        size = int.from_bytes(after[pad + 4 : pad + 8], "little")
        if name[:3] in (b"TAG", b"ID3") or (name.strip(b"_ ").isalnum() and size <= held - claimed):
            return None
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, 4, len(content) - 8)
    struct.pack_into("<I", content, at + 4, held)
    return io.BytesIO(content)
