"""Naming the files of a corpus that look like audio or transcripts, and were not read."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from sslspeech.data.annotations.files import PLAIN_SUFFIXES, SUFFIXES
from sslspeech.data.audio import is_audio, starts_like_audio
from sslspeech.data.corpus import Corpus
from sslspeech.data.formats.file_names import fold
from sslspeech.data.formats.manifests import has_audio_column
from sslspeech.data.text import read_head

UNREAD_AUDIO = {
    *(".raw", ".pcm", ".shn", ".wv1", ".wv2", ".gsm"),
    *(".ul", ".al", ".dss", ".ds2", ".ape"),
}
UNREAD_TRANSCRIPTS = {
    *(".stm", ".ctm", ".mlf", ".trn", ".ass", ".ssa", ".sbv", ".ttml", ".dfxp", ".lrc", ".exb"),
    *(".flextext", ".par", ".xra", ".antx", ".trico", ".trsx", ".wrd", ".phn", ".transcription"),
}
DOCUMENTS = {".doc", ".docx", ".odt", ".rtf", ".pdf", ".xml", ".json", ".md", ".html", ".text"}
TABLES = {".csv", ".tsv", ".jsonl", ".json", ".txt"}
LISTING_NAME = re.compile(
    r"wav\.scp|feats\.scp|text|prompts|.*(supervisions|cuts).*\.jsonl?(\.gz)?"
)
TRANSCRIPTS_NAME = re.compile("transcri|prompt|sentence")
TEXT_FOLDER = re.compile(r"txt|texts?|transcri\w*")
LONGEST_LINE = 2000  # Bytes, on average, of a list with a line for each recording.
NOT_A_TRANSCRIPT = re.compile(
    r"readme|licen[cs]e|copying|changelog|notes|info|lexicon|dic|speakers|chapters|books|words"
    r"|phones|labels|requirements"
)


class _Recordings:
    """The stems of a corpus's recordings: of all, of each folder's, and of the untranscribed."""

    def __init__(self, corpus: Corpus) -> None:
        self.stems = {fold(u.audio.stem) for u in corpus.utterances}
        self.places = {(u.audio.parent, fold(u.audio.stem)) for u in corpus.utterances}
        self.untranscribed = {
            fold(u.audio.stem) for u in corpus.utterances if u.text is None and not u.tier
        }


def name_unused(files: Iterable[Path], corpus: Corpus) -> None:
    """Add a concern for each of `files` that a user might expect to be read."""
    recordings = _Recordings(corpus)
    for file in files:
        if reason := _why_unused(file, recordings):
            corpus.warn(file, f"not used: {reason}")


def _why_unused(file: Path, recordings: _Recordings) -> str | None:
    name = fold(file.name)
    suffix = file.suffix.lower()
    stems = {fold(file.stem), name.partition(".")[0]}
    is_beside = any((file.parent, stem) in recordings.places for stem in stems)
    is_wanted = bool(stems & recordings.untranscribed)
    if is_audio(file):
        return "another file has the same stem" if is_beside else "nothing lists it"
    if suffix in UNREAD_AUDIO:
        return "this audio format is not read; convert it to WAV or FLAC"
    if LISTING_NAME.fullmatch(name) or (suffix in TABLES and has_audio_column(read_head(file))):
        return "it looks like a listing of utterances; to read it, name it as the corpus"
    is_table = suffix in TABLES | {".xlsx"} and not stems & recordings.stems
    if is_table and _may_transcribe_many(file, recordings.untranscribed):
        return "to read a table, give it the header `audio,text` and name it as the corpus"
    if suffix in SUFFIXES and is_beside and not is_wanted:
        return "its recording has another transcript"
    if suffix in SUFFIXES and is_wanted:
        return "to be read, a transcript lies beside its recording, with its stem"
    if suffix in SUFFIXES and not (suffix in PLAIN_SUFFIXES and NOT_A_TRANSCRIPT.search(name)):
        return "it looks like a transcript, but no recording has its stem in its folder"
    if starts_like_audio(file):
        return "it holds audio, but is not named like it; give it its format's suffix"
    is_transcript = suffix in UNREAD_TRANSCRIPTS and (recordings.untranscribed or not is_beside)
    if is_transcript or (is_wanted and (suffix in DOCUMENTS | TABLES or _is_text(file))):
        return (
            "this format of transcript is not read; save it as text or a TextGrid, "
            "beside its recording and with its stem"
        )
    if _is_text(file) and _may_transcribe_many(file, recordings.untranscribed):
        return "to read such a list, make it a table `audio,text` and name that as the corpus"
    return None


def _is_text(file: Path) -> bool:
    with suppress(OSError), file.open("rb") as stream:
        head = stream.read(2000)
        is_utf_16 = head.startswith((b"\xff\xfe", b"\xfe\xff"))
        return bool(head.strip()) and (is_utf_16 or b"\0" not in head)
    return False


def _may_transcribe_many(file: Path, untranscribed: set[str]) -> bool:
    """Return whether a file may hold the transcripts of many untranscribed recordings.

    It may if its path says so, or its lines name those recordings or are as many as they are.
    """
    if not untranscribed or NOT_A_TRANSCRIPT.search(fold(file.stem)):
        return False
    if TRANSCRIPTS_NAME.search(fold(file.name)) or TEXT_FOLDER.fullmatch(fold(file.parent.name)):
        return True
    head = fold(read_head(file))
    keys = re.findall(r"^\W*(?:\S*/)?([\w-]+)[.\w]*[\s,;|]", head, re.MULTILINE)
    keys += re.findall(r"([\w-]+)\.\w{3,4}\b", head)  # A file's name, in any column.
    if untranscribed & set(keys):
        return True
    is_small = file.stat().st_size < LONGEST_LINE * len(untranscribed)
    return is_small and len(file.read_bytes().splitlines()) == len(untranscribed) > 2
