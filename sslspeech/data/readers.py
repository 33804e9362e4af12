"""Recognizing which form of corpus a path holds."""

import logging
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from sslspeech.data.annotations.files import SUFFIXES
from sslspeech.data.audio import is_audio, starts_like_audio
from sslspeech.data.corpus import Corpus, CorpusOptions, Utterance
from sslspeech.data.formats import kaldi, lhotse, manifests, sphinx
from sslspeech.data.formats.folders import read_folder
from sslspeech.data.subsets import PRECEDENCE
from sslspeech.data.text import read_head
from sslspeech.errors import InputError, name_some

log = logging.getLogger(__name__)

MOST_READINGS = 10


def read_corpus(path: Path, options: CorpusOptions | None = None) -> Corpus:
    """Read a corpus of any form. An utterance that cannot be read is skipped, with the reason."""
    options = options or CorpusOptions()
    if not path.exists():
        raise InputError(f"{path} does not exist")
    path = path.absolute()
    if kaldi.is_kaldi(path):
        corpus = kaldi.read_kaldi(path, options)
    elif sphinx.is_sphinx(path):
        corpus = sphinx.read_sphinx(path, options)
    elif lhotse.is_lhotse(path):
        corpus = lhotse.read_lhotse(path, options)
    elif path.is_dir() or _is_recording_or_transcript(path):
        corpus = read_folder(path, options)
    else:
        corpus = manifests.read_utterance_table(path, options)

    corpus.utterances = _without_repeats(corpus.utterances)
    uses = Counter(utterance.id for utterance in corpus.utterances)
    for name in [name for name, count in uses.items() if count > 1]:
        corpus.skip(name, f"{uses[name]} utterances of {path} have this id")
    corpus.utterances = [u for u in corpus.utterances if uses[u.id] == 1]
    if not corpus.utterances:
        raise corpus.nothing_usable("recordings")
    _name_similar_speakers(corpus)
    for reading, places in islice(corpus.readings.items(), MOST_READINGS):
        log.info("%s: %s", name_some(places, 3), reading)
    if len(corpus.readings) > MOST_READINGS:
        log.info("`sslspeech validate` says how the other files were read")
    corpus.log_concerns()
    return corpus


def read_speech(path: str | os.PathLike[str], **options: Any) -> Corpus:
    """Read all of a corpus for its transcripts, with any of `CorpusOptions`' other settings."""
    return read_corpus(Path(path), CorpusOptions(segmented=False, shared_sentences=True, **options))


def _is_recording_or_transcript(path: Path) -> bool:
    """Rather than a listing, which a `.txt` file may be too."""
    suffix = path.suffix.lower()
    if suffix == ".txt":
        return any(is_audio(x) and x.stem == path.stem for x in path.parent.iterdir()) and not (
            manifests.has_audio_column(read_head(path))
        )
    return is_audio(path) or suffix in (".npy", *SUFFIXES) or starts_like_audio(path)


def _without_repeats(utterances: Sequence[Utterance]) -> list[Utterance]:
    """An utterance that is listed twice is read once; for a held-out subset, if one lists it."""
    kept: dict[Utterance, Utterance] = {}
    for utterance in utterances:
        same = replace(utterance, subset=None, words=(), phones=())
        both = (kept.get(same, utterance), utterance)
        kept[same] = min(both, key=lambda u: PRECEDENCE.index(u.subset))
    return list(kept.values())


def _name_similar_speakers(corpus: Corpus) -> None:
    """Those that differ only in case, spaces or punctuation are probably one person."""
    spellings: dict[tuple[str, ...], list[str]] = {}
    named = {u.speaker for u in corpus.utterances if u.speaker not in (u.id, u.recording)}
    for speaker in sorted(named):
        # Numbers stay apart, since 1-12 is not 11-2.
        parts = re.split(r"(\d+)", unicodedata.normalize("NFKC", speaker).casefold())
        key = tuple(
            "".join(x for x in part if unicodedata.category(x)[0] in "LMN") for part in parts
        )
        spellings.setdefault(key, []).append(speaker)
    for names in spellings.values():
        if len(names) > 1:
            concern = "these speakers differ only in case or punctuation, and are kept apart"
            corpus.warn(" and ".join(map(repr, names)), concern)
