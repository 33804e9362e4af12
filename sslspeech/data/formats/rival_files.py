"""Choosing among several files that transcribe one recording, by who wrote their text."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from sslspeech.data.annotations.files import PLAIN_SUFFIXES, read_transcript, timed_by_machine
from sslspeech.data.annotations.roles import assign_roles
from sslspeech.data.corpus import CorpusOptions, Utterance
from sslspeech.data.formats.file_index import FileIndex
from sslspeech.errors import InputError, name_some


class Contents(NamedTuple):
    """Whose text a transcript file holds.

    Attributes:
        typed: How many letters a person has written or checked in it.
        is_unfinished: It began as drafts, or has empty segments.
        is_aligned: A model has timed its words.
    """

    typed: int
    has_drafts: bool = False
    is_unfinished: bool = False
    is_aligned: bool = False

    @classmethod
    def of(cls, file: Path, recording: Utterance, options: CorpusOptions) -> "Contents":
        """Look into a file. One that cannot be read counts as a person's, so that it is named."""
        try:
            audio = None if recording.is_precomputed else recording.audio
            annotation = read_transcript(file, options.encoding, audio)
        except InputError:
            return cls(1)
        tiers = [layer.tier for layer in assign_roles(file, annotation.tiers, None).transcripts]
        tiers = tiers or list(annotation.tiers) * bool(options.tier)
        texts = [annotation.text or "", *(x.label or "" for tier in tiers for x in tier.typed)]
        has_blanks = any(tier.ids and len(tier.labeled) < len(tier.segments) for tier in tiers)
        return cls(
            sum(map(len, texts)),
            any(tier.drafts for tier in annotation.tiers),
            bool(annotation.marks) or has_blanks,
            bool(timed_by_machine(annotation.tiers)) and not annotation.marks,
        )


def in_order_of_trust(
    recording: Utterance, transcripts: Sequence[Path], files: FileIndex, options: CorpusOptions
) -> list[Path]:
    """Return a recording's transcripts in the order in which to try them.

    A person's text goes first, and of unfinished files the one that has most of it. Files with none
    of it count as used, since nothing is lost by passing them over. Otherwise the order stays.
    """
    wants_tiers = bool(options.segmented or options.tier)
    if options.segmented or len(transcripts) < 2:
        return sorted(transcripts, key=lambda x: wants_tiers and x.suffix.lower() in PLAIN_SUFFIXES)
    contents = {file: Contents.of(file, recording, options) for file in transcripts}
    if options.hypotheses:
        return _hypotheses_among(contents, files)
    files.used.update(file for file, held in contents.items() if not held.typed)
    compares_amounts = any(held.is_unfinished and held.typed for held in contents.values())

    def rank(file: Path) -> tuple[int, ...]:
        held = contents[file]
        is_plain = file.suffix.lower() in PLAIN_SUFFIXES
        is_a_machines = files.outputs.is_as_written(file)
        amount = held.typed * compares_amounts
        return not held.typed, wants_tiers and is_plain, is_a_machines, held.is_aligned, -amount

    return sorted(transcripts, key=rank)


def _hypotheses_among(contents: dict[Path, Contents], files: FileIndex) -> list[Path]:
    """Return the one file that holds a system's text, or refuse if that cannot be told."""
    files.used.update(contents)
    drafted = [file for file, held in contents.items() if held.has_drafts]
    blank = [x for x, held in contents.items() if not held.typed and files.outputs.is_as_written(x)]
    candidates = drafted or blank[:1] or [file for file, held in contents.items() if held.typed]
    if len(candidates) > 1:
        raise InputError(
            f"any of {name_some(map(str, candidates))} may hold the hypotheses; "
            "put those in a folder of their own"
        )
    return candidates
