"""Telling audio that holds no sound."""

from contextlib import suppress

from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.errors import InputError
from sslspeech.runtime.threads import map_threads

FIRST_SECONDS = 0.1  # Most audio shows within these that it is not silent. Later blocks grow.
BLOCK_SECONDS = 10.0
SHORTEST_BLOCK_SECONDS = 0.1
FAINTEST = 1 / 32768  # A deviation of one 16-bit step is only dither.


class SilentAudio(InputError):
    """An utterance can be read, but holds no sound."""


def require_sound(utterance: Utterance) -> None:
    """Refuse an utterance that is silent, in its channel or else in all of them."""
    audio, channel = utterance.audio, utterance.channel
    rate, duration = audio_info(audio)
    end = utterance.end_within(duration)
    start = utterance.start
    seconds = FIRST_SECONDS
    while start == utterance.start or start < end - SHORTEST_BLOCK_SECONDS:
        samples = read_audio(audio, rate, channel, start, min(end, start + seconds))
        if samples.numpy().std() > FAINTEST:
            return
        start += seconds
        seconds = min(4 * seconds, BLOCK_SECONDS)
    advice = ""
    if channel is not None:
        with suppress(InputError):  # It has no second channel.
            read_audio(audio, rate, 1, end=FIRST_SECONDS)
            advice = f" in channel {channel}; choose another with --channel"
    raise SilentAudio(f"{audio} is silent{advice}")


def skip_silent(corpus: Corpus) -> None:
    """Skip every utterance that is silent, so that no model learns silence as speech."""
    faults = map_threads(_silence_of, corpus.utterances)
    for utterance, fault in zip(corpus.utterances, faults, strict=True):
        if fault:
            corpus.skip(utterance.id, fault)
    corpus.utterances = [u for u, fault in zip(corpus.utterances, faults, strict=True) if not fault]


def _silence_of(utterance: Utterance) -> SilentAudio | None:
    with suppress(InputError):  # Reading its features will say what is wrong.
        try:
            if not utterance.is_precomputed:
                require_sound(utterance)
        except SilentAudio as fault:
            return fault
    return None
