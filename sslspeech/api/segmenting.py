"""Finding who speaks when."""

import os
from pathlib import Path
from typing import Any

from sslspeech.data.annotations.tiers import Tier
from sslspeech.data.corpus import Segment
from sslspeech.data.formats.corpus_output import field_of
from sslspeech.data.formats.file_names import path_inside
from sslspeech.data.formats.tier_files import write_tiers
from sslspeech.data.in_memory import CorpusSource
from sslspeech.data.readers import read_speech
from sslspeech.data.results import ResultDict
from sslspeech.data.turns import Diarizer, Samples
from sslspeech.errors import InputError
from sslspeech.runtime.outputs import OutputFiles
from sslspeech.segmentation.speech import SENSITIVITY
from sslspeech.segmentation.turns import Turn

SUFFIXES = {"elan": ".eaf", "textgrid": ".TextGrid", "rttm": ".rttm"}


def segment(
    path: CorpusSource,
    out_dir: str | os.PathLike[str] | None = None,
    *,
    speakers: int | None = None,
    samples: Samples | None = None,
    sensitivity: float = SENSITIVITY,
    format: str = "elan",
    overwrite: bool = False,
    **options: Any,
) -> ResultDict[list[Turn]]:
    """Cut each recording's speech into utterances, and group those by speaker.

    One person has one name in all the recordings, and keeps a name that their tiers have already.

    Args:
        path: A recording, a folder of recordings, or any other corpus.
        out_dir: Write a file for each recording there too, with a tier for each speaker.
        speakers: The number of speakers in each recording. By default it is estimated.
        samples: Files with a few seconds of one speaker, by the names to give them.
        sensitivity: From 0 to 1. Higher finds more speech, and more that is not.
        format: The format of the files: `elan`, `textgrid` or `rttm`.
        overwrite: Replace even a file that a person has made or changed.
        options: How to read the corpus, as for a `Recognizer`.

    Returns:
        Each recording's turns, by its id. A turn has a `start`, an `end` and a `speaker`.

    Raises:
        InputError: If no recording can be read, the format is unknown, a setting is out of range, a
            sample holds no speech, the speaker model cannot be downloaded, or the output would
            fall on the corpus's own files.
    """
    if format not in SUFFIXES:
        raise InputError(f"the format must be {', '.join(SUFFIXES)}, not {format!r}")
    diarizer = Diarizer.of(speakers, samples, sensitivity)
    files = OutputFiles(overwrite)
    corpus = read_speech(path, **options)
    recordings = {u.recording or u.id: u for u in corpus.utterances}
    folder = None if out_dir is None else Path(out_dir)
    targets = {name: path_inside(folder, name, SUFFIXES[format]) for name in recordings if folder}
    if folder and corpus.lies_in(folder):  # A transcript is looked for beside its recording.
        inside = {name: u.audio for name, u in recordings.items() if corpus.path in u.audio.parents}
        targets |= {name: audio.with_name(targets[name].name) for name, audio in inside.items()}
    files.refuse_corpus({target: [recordings[name].audio] for name, target in targets.items()})
    turns_by_recording = diarizer.turns(corpus, targets)
    for name, turns in turns_by_recording.items():
        with corpus.skipping(name):
            audio = recordings[name].audio
            if folder and format == "rttm":
                files.write(targets[name], format_rttm(name, turns), audio)
            elif folder and turns:
                write_tiers(targets[name], _tiers(turns), audio, files)
    if not turns_by_recording:
        raise corpus.nothing_usable("audio")
    return ResultDict(turns_by_recording, corpus)


def format_rttm(recording: str, turns: list[Turn]) -> str:
    """Return NIST's lines for a recording's turns. Spaces in names become underscores."""
    name = field_of(recording)
    return "".join(
        f"SPEAKER {name} 1 {start:.3f} {end - start:.3f} <NA> <NA> {field_of(speaker)} <NA> <NA>\n"
        for start, end, speaker in turns
    )


def _tiers(turns: list[Turn]) -> list[Tier]:
    segments: dict[str, list[Segment]] = {}
    for start, end, speaker in turns:
        segments.setdefault(speaker, []).append(Segment(start, end, ""))
    return [Tier(speaker, tuple(spans), speaker) for speaker, spans in segments.items()]
