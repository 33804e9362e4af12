"""Reading a reference and its hypotheses, whether or not their audio is there."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from sslspeech.data.annotations.files import PLAIN_SUFFIXES, SUFFIXES
from sslspeech.data.audio import is_audio
from sslspeech.data.corpus import Corpus, CorpusOptions
from sslspeech.data.formats import kaldi, lhotse, manifests, sphinx
from sslspeech.data.formats.folders import read_without_audio
from sslspeech.data.formats.nist import read_nist
from sslspeech.data.formats.paths import walk
from sslspeech.data.formats.transcript_lines import Lines, have_ids
from sslspeech.data.in_memory import is_listing
from sslspeech.data.readers import read_speech
from sslspeech.data.tables.cells import FILE_NAME
from sslspeech.data.text import read_head, read_text
from sslspeech.errors import InputError, name_some


def read_for_scoring(
    reference: Path, hypotheses: Sequence[Path], ids: bool | None = None, **options: Any
) -> tuple[Corpus, list[Corpus]]:
    """Read a reference, and the hypotheses of each system.

    In all of them, an utterance whose text is None is not to be scored: in the reference nobody has
    checked it, and among hypotheses a person wrote it.

    Args:
        ids: Whether lines start with ids. By default the files show that.
        options: How to read the reference, as for `read_speech`.
    """
    said = _read(reference, **options)
    systems = [_read(x, encoding=options.get("encoding"), hypotheses=True) for x in hypotheses]
    if isinstance(said, Lines) and all(isinstance(system, Lines) for system in systems):
        pairs = [(said, system) for system in systems if isinstance(system, Lines)]
        if not (all(have_ids(*pair) for pair in pairs) if ids is None else ids):
            count = max(said.written)
            if all(len(system.written) == len(said.written) for _, system in pairs):
                count = len(said.written)
            said, systems = said.in_order(count), [x.in_order(count) for _, x in pairs]
    elif ids is False:
        raise InputError("lines without ids can only be scored against other such lines")
    checked, *written = (x.with_ids() if isinstance(x, Lines) else x for x in (said, *systems))
    if all(utterance.text is None for utterance in checked.utterances):
        raise checked.nothing_usable("transcripts")
    _refuse_own_text(written[0], checked)  # A second system may be the reference, as a perfect one.
    return checked, [_as_hypotheses(system) for system in written]


def _read(path: Path, **options: Any) -> Corpus | Lines:
    if not path.exists():
        raise InputError(f"{path} does not exist")
    if not is_listing(path) and _holds_lines(path):
        text = read_text(path, options.get("encoding"))
        lines = Lines(path, text.removesuffix("\n").split("\n"))
        if not (written := lines.written):
            raise InputError(f"{path} holds no transcript")
        return read_nist(path, written) or lines
    if not is_listing(path) and (files := _files_without_audio(path)):
        return read_without_audio(path, files, CorpusOptions(segmented=False, **options))
    return read_speech(path, needs_audio=False, **options)


def _refuse_own_text(hypotheses: Corpus, reference: Corpus) -> None:
    """Refuse hypotheses that were read from the reference's files, unless they are drafts there."""
    ours, theirs = ({path.resolve() for path in x.sources} for x in (hypotheses, reference))
    if (shared := ours & theirs) and not any(u.draft for u in hypotheses.utterances):
        names = name_some(sorted(map(str, shared)), 3)
        raise InputError(f"{names} cannot be both reference and hypothesis")


def _as_hypotheses(corpus: Corpus) -> Corpus:
    """Return a corpus with a system's text alone. Where there are drafts, only they are that."""
    if corpus.skipped:
        raise InputError(f"not all hypotheses can be read: {name_some(corpus.skipped.values(), 3)}")
    written = [u for u in corpus.utterances if u.text is not None or u.draft or u.tier]
    if any(utterance.draft for utterance in written):
        texts = [None if u.text else u.draft or "" for u in written]
    else:
        texts = [utterance.text or "" for utterance in written]
    if all(utterance.is_empty_segment for utterance in written):
        raise corpus.nothing_usable("transcripts")
    utterances = [replace(u, text=text) for u, text in zip(written, texts, strict=True)]
    return replace(corpus, utterances=utterances)


def _holds_lines(path: Path) -> bool:
    """Return whether `path` may be a file of `id text` lines.

    Such a file neither lists recordings nor is, or transcribes, a single one.
    """
    suffix = path.suffix.lower()
    if path.is_dir() or is_audio(path) or lhotse.is_lhotse(path) or suffix in (".json", ".jsonl"):
        return False
    if suffix in SUFFIXES and (suffix not in PLAIN_SUFFIXES or _is_plain_transcript(path)):
        return False
    return suffix not in (".csv", ".xlsx") and not _is_table(path)


def _is_table(path: Path) -> bool:
    """Return whether a file has a column of recordings, under a header or among several others."""
    head = read_head(path)
    first = head.lstrip().partition("\n")[0]
    has_columns = "|" in first or first.count("\t") > 1
    return manifests.has_audio_column(head) or bool(has_columns and FILE_NAME.match(first))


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
        is_listing_audio = path.suffix.lower() in PLAIN_SUFFIXES and _is_table(path)
        return [path] if is_alone and not is_listing_audio else []
    files = walk(path)
    lists_audio = kaldi.is_kaldi(path) or sphinx.is_sphinx(path) or lhotse.is_lhotse(path)
    if lists_audio or any(is_audio(file) or file.suffix.lower() == ".npy" for file in files):
        return []
    transcripts = [file for file in files if file.suffix.lower() in SUFFIXES]
    # Beside files of tiers, plain text is a list that a command wrote, and transcribes nothing.
    tier_files = [file for file in transcripts if file.suffix.lower() not in PLAIN_SUFFIXES]
    return tier_files or transcripts
