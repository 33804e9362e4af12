"""Finding the segments that a person has made, and has not transcribed yet.

In ELAN those are annotations without a value. In a TextGrid a pause is blank too, so there the
sound decides.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from sslspeech.data.annotations.layers import Layer
from sslspeech.data.annotations.names import Hint, mentions_speakers
from sslspeech.data.annotations.tiers import Annotation, Tier
from sslspeech.data.corpus import Segment
from sslspeech.segmentation.frames import FRAME_RATE

LONGEST_BLANK = 60.0  # Seconds. A longer blank interval has not been segmented yet.
LEAST_SPEECH = 0.2  # Seconds of speech in a blank interval, that no other segment holds.
LEAST_SPEECH_SHARE = 0.2  # Of its length.

EmptySegments = dict[Layer, list[Segment]]


def empty_segments(
    annotation: Annotation,
    transcripts: Sequence[Layer],
    open_tiers: Sequence[Tier],
    speech: Callable[[], np.ndarray],
    in_any_pause: bool,
) -> EmptySegments:
    """Return the empty segments of the transcripts, and of tiers that have nothing else.

    Args:
        open_tiers: Those that may be transcripts though they have no text.
        speech: Returns, for each frame of the recording, whether it holds speech.
        in_any_pause: Look for speech in a TextGrid's blanks even if no two of them are adjacent,
            which would show that a person has placed boundaries there.
    """
    layers = [layer for layer in transcripts if not (layer.holds_words or layer.tier.estimated)]
    blank_layers = [
        Layer(tier) for tier in open_tiers if not (tier.points or tier.coded or tier.labeled)
    ]
    blank_layers = [
        x for x in blank_layers if x.hint < Hint.GLOSS and not mentions_speakers(x.name)
    ]
    blank_layers.sort(key=lambda layer: (layer.hint, bool(layer.tier.parent)))
    if annotation.blank_pauses:
        layers += [x for x in blank_layers if x.hint <= Hint.NONE and len(x.tier.segments) > 1]
        pairs = (pair for layer in layers for pair in pairwise(layer.tier.segments))
        is_segmented = any(not (first.label or second.label) for first, second in pairs)
        return _with_speech(layers, transcripts, speech()) if is_segmented or in_any_pause else {}

    if not any(tier.ids for tier in annotation.tiers):  # No other format can be filled.
        return {}

    by_layer = {layer: _blanks(layer) for layer in layers}
    taken = [_as_if_filled(layer) for layer in transcripts]
    for layer in blank_layers:
        filled = _as_if_filled(layer)
        is_for_text = layer.hint == Hint.TEXT or not layer.tier.parent
        if is_for_text and filled.segments and not (filled.holds_words or filled.repeats(taken)):
            by_layer[layer] = _blanks(layer)
            taken.append(filled)
    return {layer: segments for layer, segments in by_layer.items() if segments}


def _blanks(layer: Layer) -> list[Segment]:
    return [x for x in layer.tier.segments if not x.label and x.start < x.end]


def _as_if_filled(layer: Layer) -> Layer:
    segments = tuple(replace(x, label=x.label or "some words") for x in layer.tier.segments)
    return Layer(replace(layer.tier, segments=segments))


def _with_speech(
    layers: Sequence[Layer], transcripts: Sequence[Layer], speech: np.ndarray
) -> EmptySegments:
    """Give speech that no transcript covers to the shortest blank interval around it."""

    def frames(segment: Segment) -> slice:
        first = max(0, round(segment.start * FRAME_RATE))
        last = max(0, round(segment.end * FRAME_RATE))
        return slice(first, last)

    unclaimed = speech.copy()
    for segment in (segment for layer in transcripts for segment in layer.segments):
        unclaimed[frames(segment)] = False
    by_layer: EmptySegments = {}
    blanks = [(x.end - x.start, x, layer) for layer in layers for x in _blanks(layer)]
    for length, segment, layer in sorted(blanks, key=lambda blank: blank[0]):
        free = unclaimed[frames(segment)].sum() / FRAME_RATE
        heard = speech[frames(segment)].sum() / FRAME_RATE
        least = max(LEAST_SPEECH, LEAST_SPEECH_SHARE * length, heard / 2)
        if length <= LONGEST_BLANK and free >= least:
            by_layer.setdefault(layer, []).append(segment)
            unclaimed[frames(segment)] = False
    return by_layer
