"""Reading one recording's utterances from the transcript files that lie beside it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from sslspeech.data.annotations.empty_segments import empty_segments
from sslspeech.data.annotations.files import read_transcript
from sslspeech.data.annotations.layers import MOST, Layer
from sslspeech.data.annotations.phone_tiers import phone_segments
from sslspeech.data.annotations.roles import ADVICE, assign_roles, named_tiers
from sslspeech.data.annotations.tiers import Annotation, Tier
from sslspeech.data.annotations.utterances import utterances_of, with_times
from sslspeech.data.corpus import Corpus, CorpusOptions, Utterance
from sslspeech.data.formats.file_index import FileIndex
from sslspeech.data.formats.rival_files import in_order_of_trust
from sslspeech.data.turns import speech_frames
from sslspeech.errors import CorpusWideError, InputError, name_some

WITHOUT_PHONES = (".trs", ".cha", ".vtt", ".srt", ".tbt")


def from_files(
    recording: Utterance,
    transcripts: Sequence[Path],
    files: FileIndex,
    options: CorpusOptions,
    corpus: Corpus,
) -> list[Utterance]:
    """Read the first file that transcribes a recording. After plain text, tiers may time it."""
    for file in in_order_of_trust(recording, transcripts, files, options):
        if options.segmented and file.suffix.lower() in WITHOUT_PHONES:
            continue
        if recording.text:
            with suppress(InputError):  # It is then named as unused.
                return [_timed_by(recording, file, files, options)]
            break
        files.used.add(file)
        corpus.sources.add(file)
        annotation = _read(file, recording, options)
        if annotation.omissions:
            corpus.warn(file, f"not all is read: {name_some(annotation.omissions, 2)}")
        if annotation.text is not None:
            text = None if options.segmented else annotation.text or None
            recording = replace(recording, text=text)
            continue
        recording = replace(recording, annotation=file)
        tiers = _machines_tiers(annotation) if options.hypotheses else annotation.tiers
        if options.segmented:
            tiers = tiers if options.trust_drafts else [_without_drafts(tier) for tier in tiers]
            phones = phone_segments(file, tiers, options.tier, options.unlabeled_marks)
            return [replace(recording, phones=phones)]
        roles = assign_roles(file, tiers, options.tier)
        if roles.rivals:
            first, second = roles.rivals
            raise CorpusWideError(
                f"{file}: the tiers {first!r} and {second!r} cover the same speech, and either "
                f"could be its transcript; {ADVICE}"
            )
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


def _without_drafts(tier: Tier) -> Tier:
    """Return a tier in which each unchecked draft is blank."""
    segments = (replace(x, label=None) if x in tier.drafts else x for x in tier.segments)
    return replace(tier, segments=tuple(segments))


def _machines_tiers(annotation: Annotation) -> Sequence[Tier]:
    """Return a file's tiers, without any that a person wrote for speech that was also drafted."""
    drafted = [Layer(tier) for tier in annotation.tiers if tier.drafts]

    def is_rival(tier: Tier) -> bool:
        return bool(drafted) and not tier.drafts and Layer(tier).share_within(*drafted) >= MOST

    parents = {layer.tier.parent for layer in drafted}
    return [tier for tier in annotation.tiers if tier.name in parents or not is_rival(tier)]


def _read(file: Path, recording: Utterance, options: CorpusOptions) -> Annotation:
    audio = None if recording.is_precomputed else recording.audio
    return read_transcript(file, options.encoding, audio)


def _timed_by(
    recording: Utterance, file: Path, files: FileIndex, options: CorpusOptions
) -> Utterance:
    annotation = _read(file, recording, options)
    roles = assign_roles(file, annotation.tiers, None)
    if not annotation.marks and len(roles.transcripts) < 2 and (roles.words or roles.phones):
        files.used.add(file)
        return with_times(replace(recording, annotation=file), roles)
    return recording
