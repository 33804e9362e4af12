"""Audio files, recognized by content and read as mono float32 in [-1, 1]."""

import io
import logging
import re
import struct
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from sslspeech.data.containers import decoded_copy
from sslspeech.data.resampling import resample
from sslspeech.errors import InputError

log = logging.getLogger(__name__)

AUDIO_SUFFIXES = {
    *(".wav", ".flac", ".sph", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".au"),
    *(".wave", ".bwf", ".w64", ".rf64", ".nist", ".aifc", ".caf"),
}
CONTAINER_SUFFIXES = {
    *(".m4a", ".m4b", ".aac", ".wma", ".amr", ".3ga", ".mka", ".weba", ".ac3", ".wv", ".mp2"),
    *(".mp4", ".m4v", ".mov", ".webm", ".mkv", ".wmv", ".asf", ".avi", ".3gp", ".flv", ".ogv"),
    *(".mpg", ".mpeg", ".mts", ".m2ts"),
}
SIGNATURE = re.compile(
    rb"(RIFF|RF64).{4}(WAVE|AVI )|fLaC|OggS|NIST_1A|FORM.{4}AIF|ID3[\x02-\x04]|#!AMR"
    rb"|.{4}ftyp(M4A|isom|mp4|qt|3gp)|\x1aE\xdf\xa3|0&\xb2u",
    re.DOTALL,
)
SIDES = {"a": 0, "b": 1, "l": 0, "r": 1, "left": 0, "right": 1}
MAX_HOURS = 6
BLOCK_SAMPLES = 1 << 20
UNKNOWN_LENGTH = 1 << 62  # A stream without a length claims at least this many samples.


def is_audio(path: Path) -> bool:
    """Whether `path` is named like a recording, and is not a hidden file."""
    named = path.suffix.lower() in AUDIO_SUFFIXES or is_container(path)
    return named and not path.name.startswith(".")


def is_container(path: Path) -> bool:
    """Whether `path` is named like a video, or like audio that only FFmpeg decodes."""
    return path.suffix.lower() in CONTAINER_SUFFIXES


def starts_like_audio(path: Path) -> bool:
    """Whether a file's first bytes are a recording's, whatever its name."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return bool(SIGNATURE.match(stream.read(16)))
    return False


def parse_channel(name: str) -> int | None:
    """A channel from 0, written as that number, as `A` or `B`, or as `left` or `right`."""
    return int(name) if re.fullmatch(r"[0-9]{1,3}", name) else SIDES.get(name.lower())


def audio_info(path: Path) -> tuple[int, float]:
    """A recording's sample rate in Hz and duration in seconds, from its header."""
    with _open(path) as sound:
        if sound.frames < UNKNOWN_LENGTH:
            return int(sound.samplerate), sound.frames / sound.samplerate
        rate = int(sound.samplerate)
    return rate, len(read_audio(path, rate)) / rate


def read_audio(
    path: Path,
    sample_rate: int,
    channel: int | None = None,
    start: float = 0.0,
    end: float | None = None,
) -> Tensor:
    """Read seconds `start` to `end` at `sample_rate`: one `channel` (from 0), or their mean."""
    with _open(path) as sound:
        if channel is not None and not 0 <= channel < sound.channels:
            raise InputError(f"{path} has {sound.channels} channel(s), and no channel {channel}")
        rate, blocks = sound.samplerate, []
        first = min(round(start * rate), sound.frames)
        left = UNKNOWN_LENGTH if end is None else max(0, round(end * rate) - first)
        try:
            if first:
                sound.seek(first)
            while len(block := sound.read(min(left, BLOCK_SAMPLES), "float32", always_2d=True)):
                blocks.append(block.mean(1) if channel is None else block[:, channel].copy())
                left -= len(block)
        except soundfile.LibsndfileError as error:
            raise InputError(f"cannot decode {path}: {error.error_string}") from None
    if not blocks:
        raise InputError(f"{path} holds no audio")
    samples = torch.from_numpy(np.concatenate(blocks))
    if not samples.isfinite().all():
        raise InputError(f"{path} holds samples that are not finite")
    if rate < sample_rate:
        _warn_of_upsampling(rate, sample_rate)
    return resample(samples, rate, sample_rate)


@cache
def _warn_of_upsampling(rate: int, sample_rate: int) -> None:
    log.warning("upsampling audio from %d to %d Hz: its top band is empty", rate, sample_rate)


def _open(path: Path) -> soundfile.SoundFile:
    try:
        with path.open("rb") as stream:
            header = stream.read(4096)
        if header.startswith(b"NIST_1A") and b"shorten" in header[:1024]:
            raise InputError(
                f"{path} is shorten-compressed SPHERE; convert it with `sph2pipe -f wav IN OUT`"
            )
        sound = _open_or_decode(path, header)
    except soundfile.LibsndfileError as error:
        raise InputError(f"cannot read {path} as audio: {error.error_string}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if MAX_HOURS * 3600 * sound.samplerate < sound.frames < UNKNOWN_LENGTH:
        sound.close()
        raise InputError(f"{path} is longer than the limit of {MAX_HOURS} hours; cut it up")
    return sound


def _open_or_decode(path: Path, header: bytes) -> soundfile.SoundFile:
    """libsndfile reads what it can, and FFmpeg the rest."""
    if not is_container(path):
        try:
            return soundfile.SoundFile(_with_true_length(path, header))
        except soundfile.LibsndfileError:
            if not SIGNATURE.match(header):
                raise
    return soundfile.SoundFile(decoded_copy(path, MAX_HOURS))


def _with_true_length(path: Path, header: bytes) -> Path | io.BytesIO:
    """The file, or a mended copy if its WAV header claims less audio than it holds."""
    if header[:4] != b"RIFF" or header[8:12] != b"WAVE":
        return path
    at = 12
    while at + 8 <= len(header) and header[at : at + 4] != b"data":
        size = struct.unpack_from("<I", header, at + 4)[0]
        at += 8 + size + size % 2
    if at + 8 > len(header):
        return path
    claimed, held = struct.unpack_from("<I", header, at + 4)[0], path.stat().st_size - at - 8
    if held - claimed < 8 or held >= 1 << 32:
        return path
    with path.open("rb") as stream:
        stream.seek(at + 8 + claimed)
        after = stream.read(9)
    for pad in {0, claimed % 2}:  # Metadata may follow the audio.
        name, size = after[pad : pad + 4], int.from_bytes(after[pad + 4 : pad + 8], "little")
        if name[:3] in (b"TAG", b"ID3") or (name.strip(b"_ ").isalnum() and size <= held - claimed):
            return path
    content = bytearray(path.read_bytes())
    struct.pack_into("<I", content, 4, len(content) - 8)
    struct.pack_into("<I", content, at + 4, held)
    return io.BytesIO(content)
