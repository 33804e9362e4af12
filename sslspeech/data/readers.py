"""Recognizing which form of corpus a path holds."""

import os
from collections import Counter
from pathlib import Path
from typing import Any

from sslspeech.data.audio import is_audio
from sslspeech.data.corpus import Corpus, CorpusOptions
from sslspeech.data.formats import kaldi, manifests, sphinx
from sslspeech.data.formats.folders import read_folder
from sslspeech.errors import InputError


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
    elif manifests.is_lhotse(path):
        corpus = manifests.read_lhotse(path, options)
    elif path.is_dir() or is_audio(path) or path.suffix.lower() == ".npy":
        corpus = read_folder(path, options)
    else:
        corpus = manifests.read_utterance_table(path, options)

    uses = Counter(utterance.id for utterance in corpus.utterances)
    for name in [name for name, count in uses.items() if count > 1]:
        corpus.skip(name, f"{uses[name]} utterances of {path} have this id")
    corpus.utterances = [u for u in corpus.utterances if uses[u.id] == 1]
    if not corpus.utterances:
        raise corpus.nothing_usable("recordings")
    return corpus


def read_speech(path: str | os.PathLike[str], **options: Any) -> Corpus:
    """Read all of a corpus for its transcripts, with any of `CorpusOptions`' other settings."""
    return read_corpus(Path(path), CorpusOptions(segmented=False, shared_sentences=True, **options))
