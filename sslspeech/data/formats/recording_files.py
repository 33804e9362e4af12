"""Reading one recording's utterances from the transcript files that lie beside it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from sslspeech.data.annotations.empty_segments import empty_segments
from sslspeech.data.annotations.files import PLAIN_SUFFIXES, read_transcript
from sslspeech.data.annotations.phone_tiers import phone_segments
from sslspeech.data.annotations.roles import assign_roles, named_tiers
from sslspeech.data.annotations.tiers import Annotation
from sslspeech.data.annotations.utterances import utterances_of, with_times
from sslspeech.data.corpus import Corpus, CorpusOptions, Utterance
from sslspeech.data.formats.file_index import FileIndex
from sslspeech.data.turns import speech_frames
from sslspeech.errors import InputError, name_some

WITHOUT_PHONES = (".trs", ".cha", ".vtt", ".srt", ".tbt")


def from_files(
    recording: Utterance,
    transcripts: Sequence[Path],
    files: FileIndex,
    options: CorpusOptions,
    corpus: Corpus,
) -> list[Utterance]:
    """Read the first file that transcribes a recording. After plain text, tiers may time it."""
    for file in _in_order_of_trust(recording, transcripts, files, options):
        if options.segmented and file.suffix.lower() in WITHOUT_PHONES:
            continue
        if recording.text:
            with suppress(InputError):  # It is then named as unused.
                return [_timed_by(recording, file, files, options)]
            break
        files.used.add(file)
        annotation = _read(file, recording, options)
        if annotation.omissions:
            corpus.warn(file, f"not all is read: {name_some(annotation.omissions, 2)}")
        if annotation.text is not None:
            text = None if options.segmented else annotation.text or None
            recording = replace(recording, text=text)
            continue
        recording = replace(recording, annotation=file)
        tiers = annotation.tiers
        if options.segmented:
            phones = phone_segments(file, tiers, options.tier, options.unlabeled_marks)
            return [replace(recording, phones=phones)]
        roles = assign_roles(file, tiers, options.tier)
        open_tiers = tiers if options.tier is None else named_tiers(file, tiers, options.tier)
        speech = partial(speech_frames, recording)
        empty = empty_segments(annotation, roles.transcripts, open_tiers, speech, options.filling)
        roles.add_untranscribed(empty)
        if len(tiers) > 1 and (reading := roles.describe()):
            corpus.explain(file, reading)
        for doubt in roles.doubts:
            corpus.warn(file, doubt)
        if roles.transcripts:
            return utterances_of(recording, annotation, roles, empty, options)
    return [recording]


def _in_order_of_trust(
    recording: Utterance, transcripts: Sequence[Path], files: FileIndex, options: CorpusOptions
) -> list[Path]:
    """Put a machine's files after a person's; and plain text last, if tiers are asked for."""
    wants_tiers = bool(options.segmented or options.tier)

    def is_a_machines_or_blank(file: Path) -> bool:
        with suppress(InputError):
            tiers = _read(file, recording, options).tiers
            has_scores = any(tier.name.endswith(" confidence") for tier in tiers)
            return has_scores or not any(tier.labeled for tier in tiers)
        return False

    def rank(file: Path) -> tuple[bool, ...]:
        if file.suffix.lower() in PLAIN_SUFFIXES:
            return wants_tiers, False, False
        if options.segmented or len(transcripts) == 1:
            return False, False, False
        return False, files.outputs.is_as_written(file), is_a_machines_or_blank(file)

    return sorted(transcripts, key=rank)


def _read(file: Path, recording: Utterance, options: CorpusOptions) -> Annotation:
    audio = None if recording.is_precomputed else recording.audio
    return read_transcript(file, options.encoding, audio)


def _timed_by(
    recording: Utterance, file: Path, files: FileIndex, options: CorpusOptions
) -> Utterance:
    roles = assign_roles(file, _read(file, recording, options).tiers, None)
    if len(roles.transcripts) < 2 and (roles.words or roles.phones):
        files.used.add(file)
        return with_times(replace(recording, annotation=file), roles)
    return recording
