"""Naming the files of a corpus that look like audio or transcripts, and were not read."""

import re
from collections.abc import Iterable
from pathlib import Path

from sslspeech.data.annotations.files import PLAIN_SUFFIXES, SUFFIXES
from sslspeech.data.audio import is_audio, starts_like_audio
from sslspeech.data.corpus import Corpus
from sslspeech.data.formats.file_index import fold
from sslspeech.data.formats.manifests import has_audio_column
from sslspeech.data.text import read_head

UNREAD_AUDIO = {
    ".raw",
    ".pcm",
    ".shn",
    ".wv1",
    ".wv2",
    ".gsm",
    ".ul",
    ".al",
    ".dss",
    ".ds2",
    ".ape",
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
NOT_A_TRANSCRIPT = re.compile(
    r"readme|licen[cs]e|copying|changelog|notes|info|lexicon|dic|speakers|chapters|books|words"
    r"|phones|labels|requirements"
)


def name_unused(files: Iterable[Path], corpus: Corpus) -> None:
    """Add a concern for each of `files` that a user might expect to be read."""
    stems = {fold(u.audio.stem) for u in corpus.utterances}
    untranscribed = {fold(u.audio.stem) for u in corpus.utterances if u.text is None}
    for file in files:
        if concern := _concern(file, stems, untranscribed):
            corpus.warn(file, concern)


def _concern(file: Path, stems: set[str], untranscribed: set[str]) -> str | None:
    name, suffix = fold(file.name), file.suffix.lower()
    own = {fold(file.stem), name.partition(".")[0]}
    if is_audio(file):
        return "not used: " + (
            "another file has the same stem" if own & stems else "nothing lists it"
        )
    if suffix in UNREAD_AUDIO:
        return "not used: this audio format is not read; convert it to WAV or FLAC"
    if LISTING_NAME.fullmatch(name) or (suffix in TABLES and has_audio_column(read_head(file))):
        return "not used: it looks like a listing of utterances; to read it, name it as the corpus"
    if suffix in TABLES | {".xlsx"} and not own & stems and _may_transcribe(file, untranscribed):
        return (
            "not used: to read a table, give it the header `audio,text` and name it as the corpus"
        )
    if suffix in SUFFIXES and own & stems:
        if own & untranscribed:
            return "not used: to be read, a transcript lies beside its recording, with its stem"
        return "not used: its recording has another transcript"
    if suffix in SUFFIXES and not (suffix in PLAIN_SUFFIXES and NOT_A_TRANSCRIPT.search(name)):
        return "not used: it looks like a transcript, but no recording has its stem"
    beside = suffix in DOCUMENTS | TABLES and own & untranscribed
    if beside or (suffix in UNREAD_TRANSCRIPTS and (untranscribed or not own & stems)):
        return "not used: this format of transcript is not read; save it as text or a TextGrid"
    if starts_like_audio(file):
        return "not used: it holds audio, but is not named like it; give it its format's suffix"
    return None


def _may_transcribe(table: Path, untranscribed: set[str]) -> bool:
    """Whether its name says so, or its lines start with the stems of recordings."""
    if not untranscribed or NOT_A_TRANSCRIPT.search(fold(table.name)):
        return False
    keys = re.findall(r"^\W*([\w-]+)[.\w]*[\s,;|]", fold(read_head(table)), re.MULTILINE)
    return bool(
        re.search("transcri|prompt|sentence", fold(table.name)) or untranscribed & set(keys)
    )
