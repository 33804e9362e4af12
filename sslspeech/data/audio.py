"""Audio files, recognized by content and read as mono float32 in [-1, 1]."""

import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import soundfile
import torch
from torch import Tensor

from sslspeech.data import ffmpeg
from sslspeech.data.channels import sample_windows, take_turns
from sslspeech.data.formats.file_names import for_libsndfile
from sslspeech.data.joined_files import is_joined
from sslspeech.data.polarity import mixed, polarity
from sslspeech.data.resampling import resample
from sslspeech.data.wav_header import mended_wav
from sslspeech.errors import InputError

log = logging.getLogger(__name__)

AUDIO_SUFFIXES = {
    *(".wav", ".flac", ".sph", ".ogg", ".oga", ".opus", ".mp3", ".aif", ".aiff", ".au"),
    *(".wave", ".bwf", ".w64", ".rf64", ".nist", ".aifc", ".caf"),
}
VIDEO_SUFFIXES = {
    *(".mp4", ".m4v", ".mov", ".webm", ".mkv", ".wmv", ".asf", ".avi", ".3gp", ".flv", ".ogv"),
    *(".mpg", ".mpeg", ".mts", ".m2ts"),
}
CONTAINER_SUFFIXES = {
    *(".m4a", ".m4b", ".aac", ".wma", ".amr", ".3ga", ".mka", ".weba", ".ac3", ".wv", ".mp2"),
    *VIDEO_SUFFIXES,
}
SIGNATURE = re.compile(
    rb"(RIFF|RF64).{4}(WAVE|AVI )|fLaC|OggS|NIST_1A|FORM.{4}AIF|ID3[\x02-\x04]|#!AMR"
    rb"|.{4}ftyp(M4A|isom|mp4|qt|3gp)|\x1aE\xdf\xa3|0&\xb2u",
    re.DOTALL,
)
SIDES = {"a": 0, "b": 1, "l": 0, "r": 1, "left": 0, "right": 1}
BLOCK_SECONDS = 20
UNKNOWN_LENGTH = 1 << 62  # A stream without a length claims at least this many samples.
# The most that a codec's delay and padding add to its packets.
CODEC_PADDING_SECONDS = 0.13
CODEC_PADDING_SAMPLES = 2900
MOST_MISSING_SECONDS = 0.05  # Of the length that a file claims, if it is to count as whole.
MIXED_SPEAKERS = (
    "seems to have a speaker on each channel, and they are mixed; to keep them apart, "
    "choose one with --channel or data.channel, or give a table a column `channel`"
)


def is_audio(path: Path) -> bool:
    """Return whether `path` is named like a recording, and is not a hidden file."""
    named = path.suffix.lower() in AUDIO_SUFFIXES or is_container(path)
    return named and not path.name.startswith(".")


def is_container(path: Path) -> bool:
    """Return whether `path` is named like a video, or like audio that only FFmpeg decodes."""
    return path.suffix.lower() in CONTAINER_SUFFIXES


def starts_like_audio(path: Path) -> bool:
    """Return whether a file's first bytes are a recording's, whatever its name."""
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as stream:
                return bool(SIGNATURE.match(stream.read(16)))
    return False


def parse_channel(name: str) -> int | None:
    """Return the channel, from 0, that a number, `A`, `B`, `left` or `right` names, or None."""
    return int(name) if re.fullmatch(r"[0-9]{1,3}", name) else SIDES.get(name.lower())


def audio_info(path: Path) -> tuple[int, float]:
    """Return a recording's sample rate in Hz and its duration in seconds."""
    with _open(path) as sound:
        return int(sound.samplerate), sound.frames / sound.samplerate


def read_audio(
    path: Path,
    sample_rate: int,
    channel: int | None = None,
    start: float = 0.0,
    end: float | None = None,
) -> Tensor:
    """Read seconds `start` to `end` at `sample_rate`: one `channel` (from 0), or all in phase."""
    try:
        rate, samples = _read_span(path, channel, start, end)
    except (soundfile.LibsndfileError, EOFError):  # FFmpeg can go on where libsndfile stops.
        _survey(path).needs_ffmpeg = True
        rate, samples = _read_span(path, channel, start, end)
    if not len(samples):
        raise InputError(f"{path} holds no audio")
    if not samples.isfinite().all():
        raise InputError(f"{path} holds samples that are not finite")
    if rate < sample_rate:
        _warn_of_upsampling(rate, sample_rate)
    return resample(samples, rate, sample_rate)


def faults_of(path: Path, channel: int | None) -> list[str]:
    """Return what reading a recording has shown to be wrong with it, though it can be used."""
    survey = _survey(path)
    damage = ffmpeg.decoded_copy(path).fault if survey.needs_ffmpeg else None
    mixing = MIXED_SPEAKERS if survey.channels_take_turns and channel is None else None
    return [fault for fault in (damage, mixing) if fault]


def _read_span(
    path: Path, channel: int | None, start: float, end: float | None
) -> tuple[int, Tensor]:
    """Return a recording's own rate, and the samples [N] of that span at that rate."""
    with _open(path) as sound:
        if channel is not None and not 0 <= channel < sound.channels:
            raise InputError(f"{path} has {sound.channels} channel(s), and no channel {channel}")
        rate = sound.samplerate
        first = min(round(start * rate), sound.frames)
        last = sound.frames if end is None else min(max(first, round(end * rate)), sound.frames)
        if channel is not None or sound.channels == 1:
            origin = first
            blocks = [block[:, channel or 0].copy() for block in _blocks(sound, first, last)]
        else:
            # Whole seconds are mixed, so that no sample depends on the span that was asked for.
            origin = first - first % rate
            stop = min(last + -last % rate, sound.frames)
            signs = _usual_signs(path)
            blocks = [mixed(block, signs, rate) for block in _blocks(sound, origin, stop)]
    samples = np.concatenate(blocks or [np.zeros(0, np.float32)])
    return rate, torch.from_numpy(samples[first - origin : last - origin])


def _blocks(sound: soundfile.SoundFile, first: int, last: int) -> Iterator[np.ndarray]:
    """Yield the samples from `first` to `last` in blocks [N, channels].

    Raises:
        EOFError: If the decoder stops before then.
    """
    if first:
        sound.seek(first)
    remaining = last - first
    size = BLOCK_SECONDS * sound.samplerate
    while len(block := sound.read(min(remaining, size), "float32", always_2d=True)):
        remaining -= len(block)
        yield block
    if remaining > MOST_MISSING_SECONDS * sound.samplerate:
        raise EOFError


def _usual_signs(path: Path) -> np.ndarray:
    """Return the polarity of a recording's channels. The first time, warn if they take turns."""
    survey = _survey(path)
    if survey.signs is None:
        with _open(path) as sound:
            windows = sample_windows(sound) or [np.zeros((1, sound.channels))]
        survey.channels_take_turns = take_turns(windows)
        survey.signs = polarity(windows)
        if survey.channels_take_turns:
            log.warning("%s %s", path, MIXED_SPEAKERS)
    return survey.signs


@cache
def _warn_of_upsampling(rate: int, sample_rate: int) -> None:
    log.warning("upsampling audio from %d to %d Hz: its top band is empty", rate, sample_rate)


@dataclass
class _Survey:
    """What this process has found out about a file. A field is None until it is known."""

    needs_ffmpeg: bool | None = None
    channels_take_turns: bool | None = None
    signs: np.ndarray | None = None


def _survey(path: Path) -> _Survey:
    try:
        status = path.stat()
        return _survey_of(path, status.st_size, status.st_mtime_ns)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


@lru_cache(maxsize=1 << 16)
def _survey_of(path: Path, size: int, modified: int) -> _Survey:
    if not size:
        raise InputError(f"{path} is empty")
    if is_joined(path):
        raise InputError(f"{path} is several files end to end; join them in an audio editor")
    return _Survey(needs_ffmpeg=is_container(path) or None)


def _open(path: Path) -> soundfile.SoundFile:
    """Open a recording with libsndfile if that reads all of it, or else FFmpeg's copy of it."""
    survey = _survey(path)
    try:
        sound = None if survey.needs_ffmpeg else _open_directly(path)
        if sound is not None and survey.needs_ffmpeg is None and not _is_whole(sound, path):
            sound.close()
            sound = None
        survey.needs_ffmpeg = sound is None
        if sound is None:
            sound = soundfile.SoundFile(for_libsndfile(ffmpeg.decoded_copy(path).path))
    except soundfile.LibsndfileError as error:
        raise InputError(f"cannot read {path} as audio: {error.error_string}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if sound.frames > ffmpeg.MAX_HOURS * 3600 * sound.samplerate:
        sound.close()
        raise ffmpeg.too_long(path)
    return sound


def _open_directly(path: Path) -> soundfile.SoundFile | None:
    """Open a recording with libsndfile, or return None if only FFmpeg may know its format."""
    with path.open("rb") as stream:
        header = stream.read(4096)
    if header.startswith(b"NIST_1A") and b"shorten" in header[:1024]:
        raise InputError(
            f"{path} is shorten-compressed SPHERE; convert it with `sph2pipe -f wav IN OUT`"
        )
    try:
        return soundfile.SoundFile(mended_wav(path, header) or for_libsndfile(path))
    except soundfile.LibsndfileError:
        if SIGNATURE.match(header) or path.suffix.lower() == ".mp3":
            return None
        raise


def _is_whole(sound: soundfile.SoundFile, path: Path) -> bool:
    """Return whether libsndfile's length is right. For MP3 and Ogg it is only a claim."""
    if sound.frames >= UNKNOWN_LENGTH:
        return False
    if sound.format not in ("MP3", "OGG"):
        return True
    seconds = ffmpeg.packet_seconds(path)
    padding = max(CODEC_PADDING_SECONDS, CODEC_PADDING_SAMPLES / sound.samplerate)
    return seconds is not None and (
        -MOST_MISSING_SECONDS < seconds - sound.frames / sound.samplerate < padding
    )
