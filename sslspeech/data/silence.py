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
        loudness = level(channel, start)
        if loudness > FAINTEST and (channel is not None or loudness > CANCELLED * level(0, start)):
            return
    advice = ""
    with suppress(InputError):  # It has no second channel.
        level(1, utterance.start)
        if channel is None:
            advice = " when its channels are mixed; choose one with --channel"
        else:
            advice = f" in channel {channel}; choose another with --channel"
    raise InputError(f"{audio} is silent{advice}")
