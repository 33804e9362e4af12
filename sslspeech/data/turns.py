"""Dividing recordings that have no segments into utterances, by who speaks when."""

import logging
import os
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpus import Corpus, Utterance, speaker_in
from sslspeech.errors import InputError, name_some
from sslspeech.runtime.progress import track
from sslspeech.segmentation.cues import SAMPLE_RATE, Cues
from sslspeech.segmentation.speech import speech_spans
from sslspeech.segmentation.turns import Turn, find_turns

log = logging.getLogger(__name__)

LONG_RECORDING = 30.0  # Seconds. A shorter one is taken for one utterance.
Samples = Mapping[str, str | os.PathLike[str]]  # Files, by their speakers' names.


def cues_of(audio: Path, channel: int | None = None) -> Cues:
    """Measure the cues to speech and speakers in a whole recording."""

    def read(start: float, end: float) -> np.ndarray:
        return read_audio(audio, SAMPLE_RATE, channel, start, end).numpy()

    return Cues.of(read, audio_info(audio)[1])


def speech_frames(recording: Utterance) -> np.ndarray:
    """Return, for each frame of a recording, whether it holds speech. Without audio, none does."""
    try:
        cues = cues_of(recording.audio, recording.channel)
    except InputError:
        return np.zeros(0, bool)
    is_speech = np.zeros(len(cues.level), bool)
    for first, last in speech_spans(cues):
        is_speech[first:last] = True
    return is_speech


@dataclass(frozen=True)
class Diarizer:
    """A finder of who speaks when in a recording.

    It takes each recording by itself, so `speaker 1` of two may be different people.

    Attributes:
        speakers: How many each recording has. Without it, that is found.
        samples: For each name, a few seconds of that person alone.
    """

    speakers: int | None = None
    samples: Mapping[str, Cues] = field(default_factory=dict)

    @classmethod
    def of(cls, speakers: int | None, samples: Samples | None) -> "Diarizer":
        """Return a diarizer, after checking the number of speakers and reading the samples."""
        if speakers is not None and speakers < 1:
            raise InputError(f"the number of speakers must be at least 1, not {speakers}")
        measured = {name: cues_of(Path(path)) for name, path in (samples or {}).items()}
        if silent := [name for name, cues in measured.items() if not speech_spans(cues)]:
            raise InputError(f"the sample of {name_some(silent)} holds no speech")
        return cls(speakers, measured)

    def turns(self, recording: Utterance) -> list[Turn]:
        """Return who speaks when in a whole recording."""
        if recording.is_precomputed:
            raise InputError(f"{recording.audio} holds features, and finding speech needs audio")
        turns = find_turns(cues_of(recording.audio, recording.channel), self.speakers, self.samples)
        if not turns:
            log.warning("%s: no speech was found", recording.id)
        elif unheard := self.samples.keys() - {turn.speaker for turn in turns}:
            log.warning("%s: nobody sounds like %s", recording.id, name_some(sorted(unheard)))
        return turns

    def utterances(self, recording: Utterance) -> list[Utterance]:
        """Return the untranscribed utterances of a whole recording, in order."""
        name = recording.recording or recording.id
        return [
            replace(
                recording.unlabeled(),
                id=f"{recording.id}-{number:04d}",
                recording=name,
                speaker=speaker_in(name, turn.speaker),
                start=turn.start,
                end=turn.end,
            )
            for number, turn in enumerate(self.turns(recording), 1)
        ]

    def divided(self, corpus: Corpus) -> dict[Utterance, list[Utterance]]:
        """Return the utterances of each recording that has no segments, and is long.

        A short one is divided too if several speakers were asked for.
        """
        shortest = 0.0 if (self.speakers or 0) > 1 or self.samples else LONG_RECORDING
        wholes = [u for u in corpus.utterances if not (u.start or u.end or u.is_precomputed)]
        divisions = {}
        for recording in track(wholes, "Finding speech"):
            with suppress(InputError):  # Reading its features will say what is wrong.
                if audio_info(recording.audio)[1] > shortest:
                    divisions[recording] = self.utterances(recording)
        return divisions
