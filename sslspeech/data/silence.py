"""Telling audio that holds no sound."""

from contextlib import suppress

import numpy as np

from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpus import Utterance
from sslspeech.errors import InputError

BLOCK_SECONDS = 10.0
FAINTEST = 1 / 32768  # A deviation of one 16-bit step is only dither.
CANCELLED = 0.05  # Of the first channel's level, which is all that is left in the mix.


def require_sound(utterance: Utterance) -> None:
    """Refuse an utterance that is silent, in its channel or once its channels are mixed."""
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
