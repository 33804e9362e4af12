"""The diarization error rate, as NIST defines it."""

from collections import Counter
from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from sslspeech.segmentation.turns import Turn

RATE = 100  # The frames in a second.
COLLAR = 0.25  # Seconds on either side of a reference's boundary that are not scored.


def diarization_errors(
    reference: Sequence[Turn], hypothesis: Sequence[Turn], collar: float = COLLAR
) -> dict[str, float]:
    """Return the seconds of `speech`, and those `missed`, `added` and `confused`."""
    frames = round(RATE * max(turn.end for turn in (*reference, *hypothesis)))
    is_scored = np.ones(frames, bool)
    for edge in (time for turn in reference for time in turn[:2]):
        is_scored[max(0, round(RATE * (edge - collar))) : round(RATE * (edge + collar))] = False
    said, detected = (_activity(turns, frames)[:, is_scored] for turns in (reference, hypothesis))
    shared = said @ detected.T
    right = shared[linear_sum_assignment(shared, maximize=True)].sum()
    counts = {
        "speech": said.sum(),
        "missed": (said.sum(0) - detected.sum(0)).clip(min=0).sum(),
        "added": (detected.sum(0) - said.sum(0)).clip(min=0).sum(),
        "confused": np.minimum(said.sum(0), detected.sum(0)).sum() - right,
    }
    return {name: float(count) / RATE for name, count in counts.items()}


def error_rates(
    references: Sequence[Sequence[Turn]], hypotheses: Sequence[Sequence[Turn]]
) -> dict[str, float]:
    """Return `der` and its three parts over several recordings, in percent of their speech."""
    seconds: Counter[str] = Counter()
    for reference, hypothesis in zip(references, hypotheses, strict=True):
        seconds.update(diarization_errors(reference, hypothesis))
    speech = seconds.pop("speech")
    errors = {"der": seconds.total(), **seconds}
    return {name: round(100 * amount / speech, 1) for name, amount in errors.items()}


def as_one_speaker(turns: Sequence[Turn]) -> list[Turn]:
    """Return the baseline that gives all of these turns to one speaker."""
    return [turn._replace(speaker="speaker 1") for turn in turns]


def count_speakers(turns: Sequence[Turn]) -> int:
    """Return how many speakers have these turns."""
    return len({turn.speaker for turn in turns})


def _activity(turns: Sequence[Turn], frames: int) -> np.ndarray:
    """Return [speakers, frames], with 1 where a speaker speaks."""
    speakers = sorted({turn.speaker for turn in turns})
    activity = np.zeros((len(speakers), frames))
    for start, end, speaker in turns:
        activity[speakers.index(speaker), round(RATE * start) : round(RATE * end)] = 1
    return activity
