"""An utterance's static features: computed once, then read from a cache on disk."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from itertools import chain
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpus import Utterance
from sslspeech.data.formats.archives import read_features
from sslspeech.errors import InputError
from sslspeech.features import cache
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.front_end import CepstralFrontEnd, Reverberation
from sslspeech.features.joined import joined_features
from sslspeech.features.mfcc import MFCC
from sslspeech.features.module_front_end import ModuleFrontEnd
from sslspeech.features.plp import PLP
from sslspeech.runtime import ranks
from sslspeech.runtime.devices import CPU
from sslspeech.runtime.progress import track
from sslspeech.runtime.threads import map_threads

READ_AT_ONCE = 64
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


AudioFrontEnd = CepstralFrontEnd | EncoderFrontEnd | ModuleFrontEnd
AnyFrontEnd = AudioFrontEnd | Precomputed
FRONT_ENDS: dict[str, Any] = {kind.name: kind for kind in (MFCC, PLP, Precomputed)}


def store_front_end(
    front_end: AnyFrontEnd,
) -> tuple[dict[str, Any], dict[str, Tensor], dict[str, bytes]]:
    """A front end as JSON values, tensors and files."""
    if isinstance(front_end, EncoderFrontEnd | ModuleFrontEnd):
        return front_end.stored()
    return {"name": front_end.name, **asdict(front_end)}, {}, {}


def rebuild_front_end(
    description: Mapping[str, Any], tensors: Mapping[str, Tensor], files: Mapping[str, bytes]
) -> AnyFrontEnd:
    """The inverse of `store_front_end`."""
    settings = dict(description)
    if (name := settings.pop("name")) == EncoderFrontEnd.name:
        return EncoderFrontEnd.from_stored(settings, tensors, files)
    if name == ModuleFrontEnd.name:
        return ModuleFrontEnd.from_stored(settings, tensors)
    front_end: AnyFrontEnd = FRONT_ENDS[name](**settings)
    return front_end


def extract(
    utterances: Sequence[Utterance],
    front_end: AnyFrontEnd,
    warps: Mapping[str, float],
    rooms: Mapping[str, Reverberation],
    device: torch.device = CPU,
) -> Iterator[np.ndarray | InputError]:
    """Each utterance's frames [T, F], or why it has none. The ranks divide the work.

    `warps` and `rooms` are by speaker, and apply to cepstra, as `device` does.
    """
    if isinstance(front_end, EncoderFrontEnd):
        return front_end(utterances)

    def read(utterance: Utterance) -> np.ndarray | InputError:
        warp, room = warps.get(utterance.speaker, 1.0), rooms.get(utterance.speaker)
        try:
            return static_features(utterance, front_end, warp, room).numpy()
        except InputError as error:
            return error

    def read_part(part: Sequence[Utterance]) -> list[np.ndarray | InputError]:
        done = {}
        if device.type != "cpu" and isinstance(front_end, CepstralFrontEnd):
            dry = [u for u in part if not (front_end.dereverb or u.speaker in rooms)]
            done = _on_device(dry, front_end, warps, device)
        return map_threads(lambda u: done[u.id] if u.id in done else read(u), part)

    parts = [utterances[i : i + READ_AT_ONCE] for i in range(0, len(utterances), READ_AT_ONCE)]
    found = chain.from_iterable(ranks.map_over_ranks(read_part, parts))
    return (frames for _, frames in zip(track(utterances, "Features"), found, strict=True))


def _on_device(
    utterances: Sequence[Utterance],
    front_end: CepstralFrontEnd,
    warps: Mapping[str, float],
    device: torch.device,
) -> dict[str, np.ndarray]:
    """The frames of those that are readable and short, by id. The rest are the CPU's.

    They are cached apart from the CPU's, so that no result depends on which ran first.
    """
    done, new = {}, dict[float, list[tuple[str, Path, Tensor]]]()

    def read(u: Utterance) -> tuple[Path, np.ndarray | Tensor] | None:
        with suppress(InputError):
            path = cache.path_of(u, (front_end, warps.get(u.speaker, 1.0), device.type), ".npy")
            if (cached := cache.read(path)) is not None:
                return path, cached
            end = math.inf if u.is_precomputed else u.end_within(audio_info(u.audio)[1])
            if end - u.start < BLOCK_SECONDS / 2:
                return path, read_audio(u.audio, front_end.sample_rate, u.channel, u.start, end)
        return None

    for u, found in zip(utterances, map_threads(read, utterances), strict=True):
        if found and isinstance(found[1], Tensor):
            new.setdefault(warps.get(u.speaker, 1.0), []).append((u.id, found[0], found[1]))
        elif found:
            done[u.id] = np.asarray(found[1])
    for warp, own in new.items():
        computed = joined_features(front_end, [samples for *_, samples in own], warp, device)
        for (name, path, _), frames in zip(own, computed, strict=True):
            cache.write(path, frames)
            done[name] = frames
    return done


def static_features(
    utterance: Utterance,
    front_end: CepstralFrontEnd | ModuleFrontEnd | Precomputed,
    warp: float = 1.0,
    room: Reverberation | None = None,
) -> Tensor:
    """Frames [T, F] in float32. The cache is keyed by the audio file, the span and the settings."""
    if isinstance(front_end, Precomputed) != utterance.is_precomputed:
        wanted = "precomputed features" if isinstance(front_end, Precomputed) else "audio"
        raise InputError(f"{utterance.audio} is not {wanted}, which the model takes")
    if isinstance(front_end, Precomputed):
        return torch.from_numpy(read_features(utterance, front_end.frame_rate))
    if isinstance(front_end, ModuleFrontEnd):
        span = utterance.start, utterance.end_within(audio_info(utterance.audio)[1])
        samples = read_audio(utterance.audio, front_end.sample_rate, utterance.channel, *span)
        return front_end(samples)

    path = cache.path_of(utterance, (front_end, warp, *(room or ())), ".npy")
    if (cached := cache.read(path)) is not None:
        return torch.from_numpy(cached)
    frames = warped_features(utterance, front_end, [warp], room=room)[0]
    cache.write(path, frames.numpy())
    return frames


def warped_features(
    utterance: Utterance,
    front_end: CepstralFrontEnd,
    warps: Sequence[float],
    most_seconds: float = math.inf,
    room: Reverberation | None = None,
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
