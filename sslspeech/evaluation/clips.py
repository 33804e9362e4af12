"""Stretches of audio, for a report to play."""

import base64
import io
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import soundfile

from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpus import Utterance
from sslspeech.errors import InputError

HIGHEST_RATE = 16000
GAP = 0.25  # Seconds of silence between two stretches.
FADE = 0.005  # Seconds over which a stretch fades in, and out.
PEAK = 0.7


@dataclass(frozen=True)
class Clip:
    """A table's cell that plays. `audio` is a data URI, or empty if there was nothing to read."""

    audio: str

    def __str__(self) -> str:
        return ""

    @classmethod
    def of(cls, stretches: Iterable[tuple[Utterance, float, float]]) -> "Clip":
        """Join (utterance, start, end) stretches into one clip, in which they are equally loud.

        Times are in seconds of the recordings. A stretch that cannot be read is left out.
        """
        parts = []
        rate = 0
        for utterance, start, end in stretches:
            try:
                file_rate, duration = audio_info(utterance.audio)
                rate = rate or min(file_rate, HIGHEST_RATE)
                span = max(0.0, start), min(end, duration)
                samples = read_audio(utterance.audio, rate, utterance.channel, *span).numpy()
            except InputError:  # Precomputed features, or audio that has moved.
                continue
            steps = np.arange(len(samples))
            faded = samples * (np.minimum(steps, steps[::-1]) / (FADE * rate)).clip(max=1)
            parts += [PEAK * faded / np.abs(faded).max(initial=1e-9), np.zeros(round(GAP * rate))]
        if not parts:
            return cls("")
        content = io.BytesIO()
        # Chromium fails to seek in FLAC that is embedded in a page.
        soundfile.write(content, np.concatenate(parts[:-1]), rate, "PCM_16", format="WAV")
        return cls("data:audio/wav;base64," + base64.b64encode(content.getvalue()).decode())
