"""Cutting a recording's speech into utterances, each by one speaker and between two pauses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from sslspeech.segmentation.cells import Cells
from sslspeech.segmentation.encoder import DIMENSION
from sslspeech.segmentation.frames import FRAME_RATE, Frames
from sslspeech.segmentation.speakers import group_by_speaker
from sslspeech.segmentation.speech import SENSITIVITY, Span, speech_spans
from sslspeech.segmentation.voices import Voices

LONGEST_PAUSE = 70  # Frames, within an utterance.
LONGEST_UTTERANCE = 20 * FRAME_RATE
LEAD = 0.25  # Seconds of the pause before it that an utterance takes.
TRAIL = 0.18  # The same after it, where the detector lingers anyway.


class Turn(NamedTuple):
    """An utterance, in seconds of its recording."""

    start: float
    end: float
    speaker: str


class Diarization(NamedTuple):
    """Who speaks when in one recording, before the speakers have names.

    Attributes:
        times: [N, 2], each utterance's start and end in seconds, in order.
        speakers: [N], each utterance's row of `voices`. They are in the order of their first turns.
    """

    times: np.ndarray
    speakers: np.ndarray
    voices: Voices

    def turns(self, names: Sequence[str]) -> list[Turn]:
        """Return the utterances, with these names for the speakers."""
        utterances = zip(self.times.tolist(), self.speakers, strict=True)
        return [Turn(start, end, names[speaker]) for (start, end), speaker in utterances]


def diarize(
    frames: Frames, count: int | None, sensitivity: float = SENSITIVITY, by_voice: bool = True
) -> Diarization:
    """Return who speaks when in a recording.

    Args:
        count: The number of speakers. Without it, that is found.
        sensitivity: From 0 to 1. Higher finds more speech, and more that is not.
        by_voice: Use the speaker model. Otherwise all the speech is one speaker's.
    """
    if not (speech := speech_spans(frames, sensitivity)):
        nobody = Voices(np.zeros((0, DIMENSION)), np.zeros(0))
        return Diarization(np.zeros((0, 2)), np.zeros(0, int), nobody)
    cells = Cells.of(frames, speech, by_voice)
    labels = group_by_speaker(cells, count if by_voice else 1)
    power = scipy.ndimage.uniform_filter1d(frames.power, 9)
    breaks = np.flatnonzero((np.diff(labels) != 0) | (cells.pauses > LONGEST_PAUSE)) + 1
    utterances = np.array(
        [span for run in np.split(cells.spans, breaks) for span in _within_limit(run, power)]
    )
    speakers = labels[np.searchsorted(cells.spans[:, 0], utterances[:, 0])]
    times = _with_margins(utterances / FRAME_RATE, len(power) / FRAME_RATE)
    return Diarization(times, speakers, Voices.of(cells, labels))


def _within_limit(spans: np.ndarray, power: np.ndarray) -> list[Span]:
    """Join one speaker's cells. What is too long is cut at its longest, or quietest, pause."""
    if spans[-1, 1] - spans[0, 0] <= LONGEST_UTTERANCE:
        return [(spans[0, 0], spans[-1, 1])]
    cuts = range(1, len(spans))
    cut = max(cuts, key=lambda at: (spans[at, 0] - spans[at - 1, 1], -power[spans[at, 0]]))
    return [*_within_limit(spans[:cut], power), *_within_limit(spans[cut:], power)]


def _with_margins(times: np.ndarray, duration: float) -> np.ndarray:
    """Widen each utterance. Two never touch, so that a TextGrid shows whose each interval is."""
    starts, ends = times.T
    middles = (ends[:-1] + starts[1:]) / 2
    earliest, latest = np.r_[0, middles + 0.005], np.r_[middles - 0.005, duration]
    return np.c_[np.maximum(earliest, starts - LEAD), np.minimum(latest, ends + TRAIL)].round(3)
