"""Telling the user of audio that cannot be aligned, and of text that does not match."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from sslspeech.alignment.results import Mismatch
from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.errors import InputError, name_some

log = logging.getLogger(__name__)

BLOCK_SECONDS = 10.0
FAINTEST = 1 / 32768  # A deviation of one 16-bit step is only dither.
CANCELLED = 0.05  # Of the first channel's level, which is all that is left in the mix.
MOST_LISTED = 100


def audible_part(corpus: Corpus) -> Corpus:
    """Skip and list the silent utterances, in which any transcript would fit anywhere."""
    kept = []
    for utterance in corpus.utterances:
        with corpus.skipping(utterance.id):
            if not utterance.is_precomputed:
                _require_sound(utterance)
            kept.append(utterance)
    if not kept:
        raise corpus.nothing_usable("audio")
    return replace(corpus, utterances=kept)


def _require_sound(utterance: Utterance) -> None:
    audio, channel = utterance.audio, utterance.channel
    rate, duration = audio_info(audio)
    end = utterance.end_within(duration)

    def level(channel: int | None, start: float) -> float:
        samples = read_audio(audio, rate, channel, start, min(end, start + BLOCK_SECONDS))
        return float(samples.numpy().std())

    for start in np.arange(utterance.start, max(end - 0.1, utterance.start + 1e-9), BLOCK_SECONDS):
        own = level(channel, start)
        if own > FAINTEST and (channel is not None or own > CANCELLED * level(0, start)):
            return
    advice = ""
    with suppress(InputError):  # It has no second channel.
        level(1, utterance.start)
        where = "when its channels are mixed" if channel is None else f"in channel {channel}"
        advice = f" {where}; choose {'one' if channel is None else 'another'} with --channel"
    raise InputError(f"{audio} is silent{advice}")


def warn_of_mismatches(recording: str, mismatches: Sequence[Mismatch]) -> None:
    """One warning with their times, if there are any."""
    places = [
        f"{x.start:.1f}" + f"-{x.end:.1f}" * (x.start < x.end) + f" s ({x.kind})"
        for x in mismatches
    ]
    if places:
        listed = name_some(places, MOST_LISTED)
        log.warning("%s: speech and transcript do not match at %s", recording, listed)
