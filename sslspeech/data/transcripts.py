"""Reading only the transcripts at a path, whether or not their audio is there."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from sslspeech.data.annotations.files import PLAIN_SUFFIXES, SUFFIXES
from sslspeech.data.audio import is_audio
from sslspeech.data.corpus import Corpus, CorpusOptions
from sslspeech.data.formats import kaldi, lhotse, manifests, sphinx
from sslspeech.data.formats.folders import read_without_audio
from sslspeech.data.formats.paths import walk
from sslspeech.data.formats.transcript_lines import read_transcript_lines
from sslspeech.data.in_memory import is_listing
from sslspeech.data.readers import read_speech
from sslspeech.data.text import read_head
from sslspeech.errors import InputError


def read_transcripts(path: Path, **options: Any) -> Corpus:
    """Read the transcribed utterances of a corpus, of transcript files, or of lines of `id text`.

    `options` are those of `read_speech`.
    """
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if is_listing(path):
        return _transcribed(read_speech(path, **options))
    if _holds_lines(path):
        return read_transcript_lines(path, options.get("encoding"))
    if files := _files_without_audio(path):
        reading = CorpusOptions(segmented=False, **options)
        return _transcribed(read_without_audio(path, files, reading))
    return _transcribed(read_speech(path, **options))


def _transcribed(corpus: Corpus) -> Corpus:
    transcribed = [utterance for utterance in corpus.utterances if utterance.text is not None]
    if not transcribed:
        raise corpus.nothing_usable("transcripts")
    return replace(corpus, utterances=transcribed)


def _holds_lines(path: Path) -> bool:
    """Return whether `path` may be a file of `id text` lines.

    Such a file neither lists recordings nor is, or transcribes, a single one.
    """
    suffix = path.suffix.lower()
    if path.is_dir() or is_audio(path) or lhotse.is_lhotse(path) or suffix in (".json", ".jsonl"):
        return False
    if suffix in SUFFIXES and (suffix not in PLAIN_SUFFIXES or _is_plain_transcript(path)):
        return False
    return suffix not in (".csv", ".xlsx") and not manifests.has_audio_column(read_head(path))


def _is_plain_transcript(path: Path) -> bool:
    """Return whether a file has the stem of a recording beside it, and not that as a first id."""
    has_recording = any(is_audio(x) and x.stem == path.stem for x in path.parent.iterdir())
    return has_recording and not re.match(rf"{re.escape(path.stem)}(-\d+)?\s", read_head(path))


def _has_audio_beside(transcript: Path) -> bool:
    """Return whether a recording beside a transcript has its stem, as `a.wav` for `a.en.srt`."""
    recordings = filter(is_audio, transcript.parent.iterdir())
    return any(transcript.name.casefold().startswith(f"{x.stem.casefold()}.") for x in recordings)


def _files_without_audio(path: Path) -> list[Path]:
    """Return the transcript files at `path`, unless it has or lists audio too."""
    if not path.is_dir():
        is_alone = path.suffix.lower() in SUFFIXES and not _has_audio_beside(path)
        return [path] if is_alone else []
    files = walk(path)
    lists_audio = kaldi.is_kaldi(path) or sphinx.is_sphinx(path) or lhotse.is_lhotse(path)
    if lists_audio or any(is_audio(file) or file.suffix.lower() == ".npy" for file in files):
        return []
    transcripts = [file for file in files if file.suffix.lower() in SUFFIXES]
    # Beside files of tiers, plain text is a list that a command wrote, and transcribes nothing.
    tier_files = [file for file in transcripts if file.suffix.lower() not in PLAIN_SUFFIXES]
    return tier_files or transcripts
