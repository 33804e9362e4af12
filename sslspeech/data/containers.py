"""The sound of videos and of phones' recordings, which FFmpeg decodes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile

from sslspeech.errors import InputError
from sslspeech.runtime.files import derived_path, staged

# Playlists are not among them: they would have FFmpeg open other files or addresses.
FORMATS = "mov,matroska,asf,avi,flv,mpeg,mpegts,ogg,aac,ac3,amr,mp3,wav,wv,flac,aiff"
LEAST_GAP = 0.1  # Seconds. A smaller jump in the timestamps is only their rounding.


def decoded_copy(path: Path, max_hours: float) -> Path:
    """The first audio track as FLAC, in the cache, where any stretch can be read exactly."""
    import av

    copy = derived_path(path, "decoded", ".flac")
    if copy.exists():
        return copy
    try:
        with (
            path.open("rb") as stream,
            av.open(
                stream, "r", options={"format_whitelist": FORMATS}, metadata_errors="ignore"
            ) as source,
        ):
            if not source.streams.audio:
                raise InputError(f"{path} has no audio track")
            with staged(copy, durable=False) as draft:
                _write(draft, _blocks(source, path, max_hours), path)
    except (av.FFmpegError, soundfile.LibsndfileError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path} as audio: {reason}") from None
    return copy


def _write(draft: Path, blocks: Iterator[tuple[int, np.ndarray]], path: Path) -> None:
    if (first := next(blocks, None)) is None:
        raise InputError(f"{path} holds no audio")
    with soundfile.SoundFile(draft, "w", first[0], first[1].shape[1], format="FLAC") as sound:
        sound.write(first[1])
        for _, block in blocks:
            sound.write(block)


def _blocks(source: Any, path: Path, max_hours: float) -> Iterator[tuple[int, np.ndarray]]:
    """The rate, and samples [N, channels]. Silence fills gaps, so that times are a player's."""
    import av

    origin, written, converter = (source.start_time or 0) / av.time_base, 0, None
    for frame in source.decode(audio=0):
        if converter is None:
            rate, layout = frame.sample_rate, frame.layout
            converter, channels = av.AudioResampler("s16", layout, rate), len(layout.channels)
        if (frame.sample_rate, len(frame.layout.channels)) != (rate, channels):
            raise InputError(f"{path} changes its rate or its channels at {written / rate:.1f} s")
        due = written if frame.time is None else round((frame.time - origin) * rate)
        if max(due, written) > max_hours * 3600 * rate:
            raise InputError(f"{path} is longer than the limit of {max_hours} hours; cut it up")
        if due - written > LEAST_GAP * rate * bool(written):
            for start in range(written, due, rate):
                yield rate, np.zeros((min(rate, due - start), channels), np.int16)
            written = due
        for converted in converter.resample(frame):
            written += converted.samples
            yield rate, converted.to_ndarray().reshape(-1, channels)
