"""An utterance's static features: computed once, then read from a cache on disk."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpus import Utterance
from sslspeech.data.kaldi import read_matrix
from sslspeech.errors import InputError
from sslspeech.features.front_end import FrontEnd, Room
from sslspeech.features.mfcc import MFCC
from sslspeech.features.plp import PLP
from sslspeech.files import cache_folder, staged

CACHE_VERSION = 1  # Raise it when the same settings come to give other features.
BLOCK_SECONDS = 120


@dataclass(frozen=True)
class Precomputed:
    """Stands in for a front end when the corpus brings its own features."""

    name: ClassVar[str] = "precomputed"
    loudness_column: ClassVar[None] = None

    hop: float = 0.01

    @property
    def frame_rate(self) -> float:
        """Frames per second."""
        return 1 / self.hop


AnyFrontEnd = FrontEnd | Precomputed
FRONT_ENDS: dict[str, Any] = {kind.name: kind for kind in (MFCC, PLP, Precomputed)}


def describe_front_end(front_end: AnyFrontEnd) -> dict[str, Any]:
    """A front end as JSON values."""
    return {"name": front_end.name, **asdict(front_end)}


def rebuild_front_end(description: Mapping[str, Any]) -> AnyFrontEnd:
    """The inverse of `describe_front_end`."""
    settings = dict(description)
    front_end: AnyFrontEnd = FRONT_ENDS[settings.pop("name")](**settings)
    return front_end


def static_features(
    utterance: Utterance, front_end: AnyFrontEnd, warp: float = 1.0, room: Room | None = None
) -> Tensor:
    """Frames [T, F] in float32. The cache is keyed by the audio file, the span and the settings."""
    if isinstance(front_end, Precomputed) != utterance.is_precomputed:
        wanted = "precomputed features" if isinstance(front_end, Precomputed) else "audio"
        raise InputError(f"{utterance.audio} is not {wanted}, which the model takes")
    if isinstance(front_end, Precomputed):
        return _read_precomputed(utterance, front_end)

    try:
        status = utterance.audio.stat()
    except OSError as error:
        raise InputError(f"cannot read {utterance.audio}: {error.strerror}") from None
    source = (str(utterance.audio), status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    span = (utterance.start, utterance.end, utterance.channel)
    key = hashlib.sha256(
        ascii((CACHE_VERSION, source, span, front_end, warp, *(room or ()))).encode()
    ).hexdigest()
    path = cache_folder() / "features" / key[:2] / f"{key[2:34]}.npy"
    with suppress(OSError, ValueError, EOFError):  # Absent or damaged: make it again.
        return torch.from_numpy(np.load(path))
    frames = warped_features(utterance, front_end, [warp], room=room)[0]
    # A full or read-only cache only costs time.
    with suppress(OSError), staged(path, durable=False) as draft, draft.open("wb") as stream:
        np.save(stream, frames.numpy())
    return frames


def warped_features(
    utterance: Utterance,
    front_end: FrontEnd,
    warps: Sequence[float],
    most_seconds: float = math.inf,
    room: Room | None = None,
) -> Tensor:
    """Frames [warps, T, F]. Long audio is read a block at a time, on the same grid of frames."""
    end = min(utterance.end_within(audio_info(utterance.audio)[1]), utterance.start + most_seconds)
    # Blocks start on whole seconds that are also whole frames, and overlap by one such step.
    step = front_end.hop_samples // math.gcd(front_end.sample_rate, front_end.hop_samples)
    block = max(1, BLOCK_SECONDS // step) * step
    parts = []
    for offset in range(0, max(1, math.ceil(end - utterance.start - 0.1)), block):
        lead, start = min(offset, step), utterance.start + offset
        stop = min(end, start + block + step)
        samples = read_audio(
            utterance.audio, front_end.sample_rate, utterance.channel, start - lead, stop
        )
        parts.append(
            front_end.warped(samples, warps, room)[:, round(lead * front_end.frame_rate) :]
        )
    kept = round(block * front_end.frame_rate)
    return torch.cat([*(part[:, :kept] for part in parts[:-1]), parts[-1]], 1)


def _read_precomputed(utterance: Utterance, front_end: Precomputed) -> Tensor:
    path = utterance.audio
    try:
        matrix = np.load(path) if utterance.offset is None else read_matrix(path, utterance.offset)
        matrix = np.array(
            matrix[0] if matrix.ndim == 3 and len(matrix) == 1 else matrix, np.float32
        )
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"cannot read features from {path}: {error}") from None
    if matrix.ndim == 2:
        last = None if utterance.end is None else round(utterance.end * front_end.frame_rate)
        matrix = matrix[round(utterance.start * front_end.frame_rate) : last]
    if matrix.ndim != 2 or not matrix.size or not np.isfinite(matrix).all():
        raise InputError(
            f"{path} must hold finite features [frames, dimensions] for {utterance.id}"
        )
    return torch.from_numpy(matrix)
