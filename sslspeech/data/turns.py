"""Dividing recordings that have no segments into utterances, by who speaks when."""

import logging
import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from torch import Tensor

from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpus import Corpus, Utterance, speaker_in
from sslspeech.data.earlier_turns import turns_in_corpus, turns_in_output
from sslspeech.errors import InputError, name_some
from sslspeech.runtime.progress import track
from sslspeech.segmentation.encoder import load_encoder
from sslspeech.segmentation.frames import SAMPLE_RATE, Frames
from sslspeech.segmentation.people import name_speakers
from sslspeech.segmentation.speech import SENSITIVITY, speech_cores
from sslspeech.segmentation.turns import Turn, diarize
from sslspeech.segmentation.voices import Voices

log = logging.getLogger(__name__)

LONG_RECORDING = 30.0  # Seconds. A shorter one is taken for one utterance.
Samples = Mapping[str, str | os.PathLike[str]]  # Files, by their speakers' names.


def frames_of(audio: Path, channel: int | None = None) -> Frames:
    """Measure a whole recording, to find its speech and its speakers."""

    def read(start: float, end: float) -> Tensor:
        return read_audio(audio, SAMPLE_RATE, channel, start, end)

    return Frames.of(read, audio_info(audio)[1])


def speech_frames(recording: Utterance) -> np.ndarray:
    """Return, for each frame of a recording, whether it holds speech. Without audio, none does."""
    try:
        return speech_cores(frames_of(recording.audio, recording.channel))
    except InputError:
        return np.zeros(0, bool)


@dataclass(frozen=True)
class Diarizer:
    """A finder of who speaks when, which gives a person one name in all of a corpus's recordings.

    Attributes:
        speakers: How many each recording has. Without it, that is found.
        samples: For each name, that person's voice.
        sensitivity: From 0 to 1. Higher finds more speech, and more that is not.
    """

    speakers: int | None = None
    samples: Mapping[str, Voices] = field(default_factory=dict)
    sensitivity: float = SENSITIVITY

    @classmethod
    def of(
        cls, speakers: int | None, samples: Samples | None, sensitivity: float = SENSITIVITY
    ) -> "Diarizer":
        """Return a diarizer, after checking its settings and listening to the samples."""
        if speakers is not None and speakers < 1:
            raise InputError(f"the number of speakers must be at least 1, not {speakers}")
        if not 0 <= sensitivity <= 1:
            raise InputError(f"the sensitivity must be from 0 to 1, not {sensitivity}")
        voices = {
            name: diarize(frames_of(Path(path)), 1, sensitivity).voices
            for name, path in (samples or {}).items()
        }
        if silent := [name for name, voice in voices.items() if not voice.seconds.any()]:
            raise InputError(f"the sample of {name_some(silent)} holds no speech")
        return cls(speakers, voices, sensitivity)

    def turns(self, corpus: Corpus, outputs: Mapping[str, Path]) -> dict[str, list[Turn]]:
        """Return who speaks when in each whole recording. One that cannot be read is skipped.

        Args:
            outputs: Each recording's output file. If it exists, its speakers keep their numbers.
        """
        written = {name: turns_in_output(path) for name, path in outputs.items()}
        earlier = written | turns_in_corpus(corpus)
        return self._turns(_recordings(corpus), earlier, corpus.skipping)

    def divided(self, corpus: Corpus) -> dict[Utterance, list[Utterance]]:
        """Return the utterances of each recording that has no segments, and is long.

        A short one is divided too if several speakers were asked for.
        """
        shortest = 0.0 if (self.speakers or 0) > 1 or self.samples else LONG_RECORDING
        wholes = {}
        for recording in (u for u in corpus.utterances if not (u.start or u.end)):
            with suppress(InputError):  # Reading its features will say what is wrong.
                if not recording.is_precomputed and audio_info(recording.audio)[1] > shortest:
                    wholes[recording.id] = recording
        if not wholes:
            return {}
        earlier = turns_in_corpus(corpus)
        named = {name: u for name, u in _recordings(corpus).items() if name in earlier}
        turns = self._turns(named | wholes, earlier, lambda _: suppress(InputError))
        return {u: _utterances(u, turns[name]) for name, u in wholes.items() if name in turns}

    def _turns(
        self,
        recordings: Mapping[str, Utterance],
        earlier: Mapping[str, list[Turn]],
        skipping: Callable[[str], AbstractContextManager[None]],
    ) -> dict[str, list[Turn]]:
        diarizations, by_voice = {}, self._has_speaker_model()
        for name, recording in track(list(recordings.items()), "Finding speech"):
            with skipping(name):
                if recording.is_precomputed:
                    message = f"{recording.audio} holds features, and finding speech needs audio"
                    raise InputError(message)
                frames = frames_of(recording.audio, recording.channel)
                diarizations[name] = diarize(frames, self.speakers, self.sensitivity, by_voice)
        turns_by_recording = name_speakers(diarizations, self.samples, earlier)
        for name, turns in turns_by_recording.items():
            if not turns:
                log.warning("%s: no speech was found; a higher --sensitivity finds more", name)
            elif unheard := self.samples.keys() - {turn.speaker for turn in turns}:
                log.warning("%s: nobody sounds like %s", name, name_some(sorted(unheard)))
        return turns_by_recording

    def _has_speaker_model(self) -> bool:
        """Load the speaker model. Its lack is an error only if speakers were asked for."""
        try:
            load_encoder()
        except InputError as error:
            if (self.speakers or 0) > 1 or self.samples:
                raise
            log.warning("%s. Until then, each recording is given to one speaker", error)
            return False
        return True


def _recordings(corpus: Corpus) -> dict[str, Utterance]:
    return {u.recording or u.id: u for u in corpus.utterances}


def _utterances(recording: Utterance, turns: list[Turn]) -> list[Utterance]:
    """Return an untranscribed utterance for each turn of a whole recording."""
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
        for number, turn in enumerate(turns, 1)
    ]
