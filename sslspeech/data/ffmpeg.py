"""Decoding with FFmpeg: videos, phones' recordings, and streams that are damaged or joined."""

import json
import logging
import mmap
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import soundfile

from sslspeech.data.formats.file_names import for_libsndfile
from sslspeech.errors import InputError, name_some
from sslspeech.runtime import cache as disk_cache
from sslspeech.runtime.files import staged

log = logging.getLogger(__name__)

# Playlists are not among them: they would have FFmpeg open other files or addresses.
FORMATS = "mov,matroska,asf,avi,flv,mpeg,mpegts,ogg,aac,ac3,amr,mp3,wav,wv,flac,aiff"
UNTIMED_FORMATS = ("mp3", "aac", "ac3", "amr")  # FFmpeg times these by counting their packets.
LEAST_GAP = 0.1  # Seconds. A smaller jump in the timestamps is only their rounding.
LEAST_SKIPPED = 8  # Bytes. Fewer between two packets are padding.
TAG = re.compile(rb"ID3[\x02-\x04]|TAG|Xing|Info")  # What lies between two joined files.
MAX_HOURS = 6
MAX_CHANNELS = 8  # That FLAC holds.
# Masks of the 32 bits of an MP3 frame's header.
MP3_SYNC = 0xFFE00000
MP3_RATE = 0x001E0C00
MP3_MONO = 0x000000C0


class DecodedCopy(NamedTuple):
    """A FLAC file, and the seconds at which the original could not be decoded."""

    path: Path
    damage: list[float]

    @property
    def fault(self) -> str | None:
        """The message that tells the user of the damage, or None if there is none."""
        times = name_some(f"{x:.1f}" for x in self.damage)
        return f"is damaged at {times} s, which is read as silence" if self.damage else None


def packet_seconds(path: Path) -> float | None:
    """Return how long the first audio track's packets last.

    That is None if it cannot be told, or if an MP3's rate or number of channels changes.
    """
    import av

    with suppress(av.FFmpegError, InputError), _opened(path) as source:
        is_mp3 = source.format.name == "mp3"
        ticks = 0
        forms = set()
        for packet in source.demux(audio=0):
            ticks += packet.duration or 0
            if is_mp3 and packet.size:
                forms.add(_mp3_form(bytes(packet)))
        if len(forms - {None}) < 2:
            return float(ticks * source.streams.audio[0].time_base)
    return None


def _mp3_form(packet: bytes) -> tuple[int, bool] | None:
    """Return the header's bits for version, layer and rate, and whether it is mono; or None."""
    header = int.from_bytes(packet[:4], "big")
    if header & MP3_SYNC != MP3_SYNC:
        return None
    return header & MP3_RATE, header & MP3_MONO == MP3_MONO


def decoded_copy(path: Path) -> DecodedCopy:
    """Return the first audio track as a file in which any stretch can be read exactly.

    It is kept in the cache, or if that cannot be written, in a temporary folder.
    """
    cached = disk_cache.entry_path("decoded", disk_cache.file_digest(path), ".flac")
    copy = _intact(cached) or _intact(_fallback_for(cached))
    if copy is None:
        try:
            copy = _decode(path, cached)
        except (OSError, soundfile.LibsndfileError) as error:
            reason = getattr(error, "strerror", None) or error
            _warn_once(f"cannot write in the cache {disk_cache.cache_folder()} ({reason})")
            try:
                copy = _decode(path, _fallback_for(cached, create=True))
            except (OSError, soundfile.LibsndfileError):
                raise disk_cache.unwritable(reason) from None
    if copy.fault:
        _warn_once(f"{path} {copy.fault}")
    return copy


_temporary_folders: list[tempfile.TemporaryDirectory[str]] = []


def _fallback_for(cached: Path, create: bool = False) -> Path:
    if create and not _temporary_folders:
        _temporary_folders.append(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
    return Path(_temporary_folders[0].name, cached.name) if _temporary_folders else cached


@cache
def _warn_once(message: str) -> None:
    log.warning("%s", message)


def _intact(copy: Path) -> DecodedCopy | None:
    """Return a copy that exists and still has the checksum in the note beside it."""
    with suppress(OSError):
        if note := disk_cache.read(copy.with_suffix(".note")):
            sha256, damage = json.loads(bytes(note))
            if disk_cache.file_digest(copy) == sha256:
                disk_cache.mark_used(copy)
                return DecodedCopy(copy, damage)
    return None


def _decode(path: Path, copy: Path) -> DecodedCopy:
    import av

    try:
        with _opened(path) as source, staged(copy, durable=False) as draft:
            track = _Track(source, path)
            blocks = track.blocks()
            if (first := next(blocks, None)) is None:
                raise InputError(f"{path} holds no audio that can be decoded")
            name = for_libsndfile(draft)
            if (channels := first.shape[1]) > MAX_CHANNELS:
                raise InputError(f"{path} has over {MAX_CHANNELS} channels; convert it to WAV")
            with soundfile.SoundFile(name, "w", track.rate, channels, format="FLAC") as sound:
                sound.write(first)
                for block in blocks:
                    sound.write(block)
    except av.FFmpegError as error:
        raise InputError(f"cannot read {path} as audio: {error.strerror}") from None
    note = json.dumps([disk_cache.file_digest(copy), track.damage])
    disk_cache.write(copy.with_suffix(".note"), note.encode())
    disk_cache.make_room(copy)
    return DecodedCopy(copy, track.damage)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import av

    # By name, since PyAV prints a Python file's errors. With `file:`, no name is an address.
    options = {"format_whitelist": FORMATS, "protocol_whitelist": "file"}
    with av.open(f"file:{path}", "r", options=options, metadata_errors="ignore") as source:
        if not source.streams.audio:
            raise InputError(f"{path} has no audio track")
        yield source


class _Track:
    """A decoder of an audio track, to the rate and the channels that the track starts with."""

    def __init__(self, source: Any, path: Path) -> None:
        self._source = source
        self._path = path
        self.rate = 0
        self.damage: list[float] = []
        self._seconds = 0.0  # Of the blocks so far.

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield samples [N, channels]. Silence fills gaps, so that the times are a player's."""
        import av

        converter: Any = None
        layout = None
        former_shape = None
        is_untimed = self._source.format.name in UNTIMED_FORMATS
        read_frames = self._untimed_frames if is_untimed else self._timed_frames
        for frame, gap in read_frames():
            self.rate = self.rate or frame.sample_rate
            layout = layout or frame.layout
            channels = len(layout.channels)
            if self._seconds + gap > MAX_HOURS * 3600:
                raise too_long(self._path)
            shape = (frame.sample_rate, frame.layout.name, frame.format.name)
            if shape != former_shape:
                if converter:
                    yield from _converted(converter, None, channels)
                converter = av.AudioResampler("s16", layout, self.rate)
                former_shape = shape
            silent_samples = round(gap * self.rate)
            for start in range(0, silent_samples, self.rate):
                yield np.zeros((min(self.rate, silent_samples - start), channels), np.int16)
            frame.pts = None
            yield from _converted(converter, frame, channels)
            self._seconds += gap + frame.samples / frame.sample_rate
        if converter:
            yield from _converted(converter, None, channels)

    def _timed_frames(self) -> Iterator[tuple[Any, float]]:
        """Yield each frame with the seconds that its timestamp shows to be missing before it."""
        import av

        origin = (self._source.start_time or 0) / av.time_base
        has_no_pauses = self._source.format.name in ("ogg", "flac")
        for _, frames, follows_damage in self._decoded_packets():
            for frame in frames:
                gap = 0.0 if frame.time is None else max(0.0, frame.time - origin - self._seconds)
                if self._seconds and gap < LEAST_GAP and not follows_damage:
                    gap = 0.0
                if follows_damage or (has_no_pauses and self._seconds and gap):
                    self._note_damage()
                yield frame, gap

    def _untimed_frames(self) -> Iterator[tuple[Any, float]]:
        """Yield each frame with the seconds that the bytes skipped before it would have lasted."""
        reached = 0  # The byte of the file at which the last packet ended.
        decoded_bytes = 0
        decoded_seconds = 0.0
        with (
            self._path.open("rb") as stream,
            mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as content,
        ):
            for packet, frames, _ in self._decoded_packets():
                # FFmpeg's own positions leave out what it has skipped.
                place = max(reached, content.find(bytes(packet), reached)) if packet.size else 0
                skipped = content[reached:place]
                gap = 0.0
                if decoded_bytes and len(skipped) > LEAST_SKIPPED and not TAG.search(skipped):
                    self._note_damage()
                    gap = len(skipped) * decoded_seconds / decoded_bytes
                reached = place + packet.size
                decoded_bytes += packet.size
                for frame in frames:
                    yield frame, gap
                    gap = 0.0
                    decoded_seconds += frame.samples / frame.sample_rate

    def _decoded_packets(self) -> Iterator[tuple[Any, list[Any], bool]]:
        """Yield each sound packet, its frames, and whether the one before could not be decoded."""
        import av

        follows_damage = False
        try:
            for packet in self._source.demux(audio=0):
                try:
                    frames = packet.decode()
                except av.FFmpegError:
                    follows_damage = True
                    continue
                yield packet, frames, follows_damage
                follows_damage = follows_damage and not frames
        except av.FFmpegError as error:
            reason = f"cannot be read past {self._seconds:.1f} s ({error.strerror})"
            raise InputError(f"{self._path} {reason}; convert it to WAV") from None

    def _note_damage(self) -> None:
        if not self.damage or self._seconds > self.damage[-1] + 1:
            self.damage.append(round(self._seconds, 2))


def _converted(converter: Any, frame: Any, channels: int) -> list[np.ndarray]:
    """Return a frame's samples [N, channels], or for None, those that the converter still holds."""
    return [block.to_ndarray().reshape(-1, channels) for block in converter.resample(frame)]


def too_long(path: Path) -> InputError:
    """Return the error for a recording that is over the limit."""
    return InputError(f"{path} is longer than the limit of {MAX_HOURS} hours; cut it up")
