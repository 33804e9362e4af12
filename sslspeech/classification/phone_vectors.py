"""One fixed-length vector per phone (Halberstadt, 1998).

A phone becomes its log duration, and the means of its frames over its first 30%, middle 40% and
last 30%. Each frame counts by its overlap with a region, so even the shortest phones work.
"""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from sslspeech.data.audio import read_audio
from sslspeech.data.corpus import OVERSHOOT, Corpus, Segment, Utterance
from sslspeech.errors import InputError
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.extraction import AudioFrontEnd
from sslspeech.runtime.progress import track

log = logging.getLogger(__name__)

REGION_EDGES = (0.0, 0.3, 0.7, 1.0)


@dataclass(frozen=True)
class PhoneVectors:
    """The phones of a corpus: features [N, D], and where each came from."""

    features: Tensor
    segments: list[Segment]
    utterances: list[Utterance]


def segmental_vectors(frames: Tensor, times: Tensor, frame_rate: float) -> Tensor:
    """Average `frames` [T, F] over each segment's 3-4-3 regions, and add its log duration.

    `times` [N, 2] are starts and ends in seconds. A frame that straddles an edge counts by its
    overlap, so a region shorter than a frame is still defined. Returns [N, 3 F + 1].
    """
    times = times.double()
    durations = times[:, 1:] - times[:, :1]
    edges = (times[:, :1] + durations * times.new_tensor(REGION_EDGES)) * frame_rate
    # The integral of the frames up to each edge; the end frames extend beyond the recording.
    whole = edges.floor().long().clamp(0, len(frames) - 1)
    before = frames.double().cumsum(0) - frames
    integrals = before[whole] + (edges - whole)[..., None] * frames[whole]
    averages = integrals.diff(dim=1) / edges.diff(dim=1)[..., None]
    return torch.cat([averages.flatten(1), durations.log()], 1).to(frames.dtype)


def extract_phone_vectors(corpus: Corpus, front_end: AudioFrontEnd) -> PhoneVectors:
    """Return a vector for each phone in `corpus`. Utterances with none are skipped and listed."""
    features, segments, utterances = [], [], []
    recordings = _recordings(corpus.utterances, front_end)
    for utterance, frames in zip(corpus.utterances, recordings, strict=True):
        phones = [phone for phone in utterance.phones if phone.end > phone.start]
        if instants := len(utterance.phones) - len(phones):
            log.warning("%s: leaving out %d phone(s) of no duration", utterance.id, instants)
        with corpus.skipping(utterance.id):
            features.append(_utterance_vectors(utterance, phones, frames, front_end.frame_rate))
            segments += phones
            utterances += [utterance] * len(phones)
    if not features:
        raise corpus.nothing_usable("phone segments")
    return PhoneVectors(torch.cat(features), segments, utterances)


def _recordings(
    utterances: Sequence[Utterance], front_end: AudioFrontEnd
) -> Iterator[Tensor | InputError]:
    """Yield the frames of each utterance's whole recording, or the error in reading it.

    An utterance's phones are timed from the start of that recording.
    """
    if isinstance(front_end, EncoderFrontEnd):
        for frames in front_end([replace(u, start=0.0, end=None) for u in utterances]):
            yield frames if isinstance(frames, InputError) else torch.from_numpy(frames)
        return
    for utterance in track(utterances, "Features"):
        try:
            yield front_end(read_audio(utterance.audio, front_end.sample_rate, utterance.channel))
        except InputError as error:
            yield error


def _utterance_vectors(
    utterance: Utterance, phones: list[Segment], frames: Tensor | InputError, frame_rate: float
) -> Tensor:
    if not phones:
        raise InputError(f"{utterance.audio} has no phone segments (TextGrid, .phn or .lab)")
    if isinstance(frames, InputError):
        raise frames
    duration = len(frames) / frame_rate
    last = max(phone.end for phone in phones)
    if last > duration + OVERSHOOT:
        raise InputError(f"{utterance.audio} lasts {duration:.2f} s, its phones {last:.2f} s")
    times = torch.tensor([(phone.start, phone.end) for phone in phones], dtype=torch.float64)
    return segmental_vectors(frames, times, frame_rate)
