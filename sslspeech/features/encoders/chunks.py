"""Dividing an utterance into the overlapping stretches that an encoder takes one at a time."""

import math
from dataclasses import replace
from itertools import zip_longest
from typing import NamedTuple

from sslspeech.data.audio import audio_info
from sslspeech.data.corpus import Utterance

CONTEXT_SHARE = 0.125  # Of a chunk's length, on each side, only gives context to the rest.


class Chunk(NamedTuple):
    """A stretch of audio, and those of its frames that belong to the utterance's."""

    audio: Utterance
    kept: slice


def chunks_of(utterance: Utterance, seconds: float, frame_rate: float) -> list[Chunk]:
    """As few of up to `seconds` as will do. Each starts on a whole frame, so no time drifts."""
    end = utterance.end_within(audio_info(utterance.audio)[1])
    frames, longest = math.ceil((end - utterance.start) * frame_rate), int(seconds * frame_rate)
    context = round(CONTEXT_SHARE * longest)
    count = max(1, math.ceil((frames - 2 * context) / (longest - 2 * context)))
    starts = [index * (frames - 2 * context) // count for index in range(count)]
    chunks = []
    for first, following in zip_longest(starts, starts[1:]):
        start, lead = utterance.start + first / frame_rate, context if first else 0
        if following is None:
            chunks.append(Chunk(replace(utterance, start=start, end=end), slice(lead, None)))
        else:
            stop = utterance.start + (following + 2 * context) / frame_rate
            kept = slice(lead, following + context - first)
            chunks.append(Chunk(replace(utterance, start=start, end=stop), kept))
    return chunks
