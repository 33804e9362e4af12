"""Cutting a recording's speech into utterances, each by one speaker and between two pauses."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from sslspeech.segmentation.cues import FRAME_RATE, Cues
from sslspeech.segmentation.speakers import group_by_speaker, match_samples
from sslspeech.segmentation.speech import Span, speech_spans
from sslspeech.segmentation.voices import Voices

LONGEST_SPAN = 5 * FRAME_RATE  # A longer one is halved, in case its speaker changes.
LONGEST_PAUSE = 50  # Frames, within an utterance.
LONGEST_UTTERANCE = 20 * FRAME_RATE
MARGIN = 0.15  # Seconds of the pause on either side that an utterance takes.
LEAST_FRAMES = 2 * FRAME_RATE  # Of speech, to tell speakers apart.


class Turn(NamedTuple):
    """An utterance, in seconds of its recording."""

    start: float
    end: float
    speaker: str


def find_turns(
    cues: Cues, speakers: int | None = None, samples: Mapping[str, Cues] | None = None
) -> list[Turn]:
    """Return who speaks when, in order.

    Args:
        speakers: The number of speakers. Without it, that is found.
        samples: Some speech of each of these names. Other speakers are `speaker 1` and so on.
    """
    level = scipy.ndimage.uniform_filter1d(cues.level, 9)
    spans = [part for span in speech_spans(cues) for part in _halved(span, level)]
    if not spans:
        return []
    names = _speakers_of(cues, spans, speakers, samples or {})
    groups = [[spans[0]]]
    owners = names[:1]
    for span, name in zip(spans[1:], names[1:], strict=True):
        if name != owners[-1] or span[0] - groups[-1][-1][1] > LONGEST_PAUSE:
            groups.append([])
            owners.append(name)
        groups[-1].append(span)
    utterances = [
        (first / FRAME_RATE, last / FRAME_RATE, name)
        for group, name in zip(groups, owners, strict=True)
        for first, last in _within_limit(group, level)
    ]
    return _with_margins(utterances, len(level) / FRAME_RATE)


def _speakers_of(
    cues: Cues, spans: Sequence[Span], count: int | None, samples: Mapping[str, Cues]
) -> list[str]:
    sampled = {name: speech_spans(sample) for name, sample in samples.items()}
    extra = [
        (samples[name], span) for name, sample_spans in sampled.items() for span in sample_spans
    ]
    if sum(last - first for first, last in spans) < LEAST_FRAMES:
        return ["speaker 1"] * len(spans)
    voices = Voices.of([*((cues, span) for span in spans), *extra])
    starts, ends = np.array(spans).T
    labels = group_by_speaker(voices[: len(spans)], starts[1:] - ends[:-1], count)
    names = {label: f"speaker {label + 1}" for label in labels.tolist()}
    if extra:
        owners = np.repeat(np.arange(len(sampled)), list(map(len, sampled.values())))
        matches = match_samples(voices[: len(spans)], labels, voices[len(spans) :], owners)
        names |= {label: list(sampled)[sample] for label, sample in matches.items()}
    return [names[label] for label in labels.tolist()]


def _halved(span: Span, level: np.ndarray) -> list[Span]:
    """Cut a span at the quietest moments of its middle, until no part is too long."""
    first, last = span
    if last - first <= LONGEST_SPAN:
        return [span]
    cut = first + FRAME_RATE + int(level[first + FRAME_RATE : last - FRAME_RATE].argmin())
    return [*_halved((first, cut), level), *_halved((cut, last), level)]


def _within_limit(group: Sequence[Span], level: np.ndarray) -> list[Span]:
    """Join one speaker's spans. What is too long is cut at its longest, or quietest, pause."""
    if group[-1][1] - group[0][0] <= LONGEST_UTTERANCE:
        return [(group[0][0], group[-1][1])]
    cuts = range(1, len(group))
    cut = max(cuts, key=lambda at: (group[at][0] - group[at - 1][1], -level[group[at][0]]))
    return [*_within_limit(group[:cut], level), *_within_limit(group[cut:], level)]


def _with_margins(utterances: Sequence[tuple[float, float, str]], duration: float) -> list[Turn]:
    """Widen each utterance by `MARGIN`.

    Two never touch, so that a TextGrid shows whose each interval is.
    """
    turns = []
    for number, (start, end, name) in enumerate(utterances):
        earliest = (utterances[number - 1][1] + start) / 2 + 0.005 if number else 0.0
        is_last = number == len(utterances) - 1
        latest = duration if is_last else (end + utterances[number + 1][0]) / 2 - 0.005
        edges = max(earliest, start - MARGIN), min(latest, end + MARGIN)
        turns.append(Turn(round(edges[0], 3), round(edges[1], 3), name))
    return turns
