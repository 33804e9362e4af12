"""Recognizing which form of corpus a path holds."""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import Any

from sslspeech.data.annotations.files import SUFFIXES
from sslspeech.data.annotations.recorded_marks import with_listed_drafts
from sslspeech.data.audio import is_audio, starts_like_audio
from sslspeech.data.corpus import Corpus, CorpusOptions, Utterance
from sslspeech.data.formats import kaldi, lhotse, manifests, sphinx
from sslspeech.data.formats.corpus_output import TEXT_FILES
from sslspeech.data.formats.folders import read_files, read_folder
from sslspeech.data.in_memory import CorpusSource, as_path, is_listing, read_listing
from sslspeech.data.subsets import PRECEDENCE, subset_named, subsets_by_name
from sslspeech.data.text import read_head
from sslspeech.errors import InputError, name_some

log = logging.getLogger(__name__)

MOST_READINGS = 10


def read_corpus(path: Path, options: CorpusOptions | None = None) -> Corpus:
    """Read a corpus of any form. An utterance that cannot be read is skipped, with the reason."""
    options = options or CorpusOptions()
    if not path.exists():
        raise InputError(f"{path} does not exist")
    corpus = _read_any(path.absolute(), options)
    corpus.sources.add(path)
    corpus.utterances = _without_repeats(corpus.utterances)
    uses = Counter(utterance.id for utterance in corpus.utterances)
    for name in [name for name, count in uses.items() if count > 1]:
        corpus.skip(name, f"{uses[name]} utterances of {corpus.path} have this id")
    corpus.utterances = [u for u in corpus.utterances if uses[u.id] == 1]
    if not corpus.utterances:
        raise corpus.nothing_usable("recordings")
    if options.subset is not None:
        _keep_subset(corpus, options.subset)
    _name_similar_speakers(corpus)
    for reading, places in islice(corpus.readings.items(), MOST_READINGS):
        log.info("%s: %s", name_some(places, 3), reading)
    if len(corpus.readings) > MOST_READINGS:
        log.info("`sslspeech validate` says how the other files were read")
    corpus.log_concerns()
    return corpus


def read_speech(path: CorpusSource, **options: Any) -> Corpus:
    """Read all of a corpus for its transcripts, with any of `CorpusOptions`' other settings."""
    return read_corpus(
        as_path(path), CorpusOptions(segmented=False, shared_sentences=True, **options)
    )


def _read_any(path: Path, options: CorpusOptions) -> Corpus:
    if is_listing(path):
        return _read_listed(path, options)
    if kaldi.is_kaldi(path):
        return _with_exported_drafts(kaldi.read_kaldi(path, options), "kaldi", options)
    if sphinx.is_sphinx(path):
        return sphinx.read_sphinx(path, options)
    if lhotse.is_lhotse(path):
        return _with_exported_drafts(lhotse.read_lhotse(path, options), "lhotse", options)
    if path.is_dir() or _is_recording_or_transcript(path):
        return read_folder(path, options)
    return manifests.read_utterance_table(path, options)


def _with_exported_drafts(corpus: Corpus, format: str, options: CorpusOptions) -> Corpus:
    """Return a Kaldi or Lhotse corpus, in which the text that sslspeech exported is drafts."""
    listing = (corpus.path if corpus.path.is_dir() else corpus.path.parent) / TEXT_FILES[format]
    corpus.sources.add(listing)
    if not options.trust_drafts:
        corpus.utterances = with_listed_drafts(corpus.utterances, listing)
    return corpus


def _read_listed(listing: Path, options: CorpusOptions) -> Corpus:
    """Read a corpus that was given in Python. Ids that its parts share get the part's number."""
    corpus, paths = read_listing(listing)
    if options.channel is not None:
        corpus.utterances = [replace(u, channel=options.channel) for u in corpus.utterances]
    files = []
    parts = []
    subsets = _subsets_of_paths(paths)
    for path in paths:
        if not path.exists():
            corpus.skip(path.stem, f"{path} does not exist")
        elif path.is_file() and _is_recording_or_transcript(path):
            files.append(path)
        else:
            with corpus.skipping(path.name):
                part = _read_any(path, options)
                subset = subsets.get(path)
                part.utterances = [replace(u, subset=u.subset or subset) for u in part.utterances]
                parts.append(part)
    if files:
        parts.insert(0, read_files(files, listing, options))
    for number, part in enumerate(parts, 1):
        corpus.add(part, f"{number}/")
    return corpus


def _subsets_of_paths(paths: Sequence[Path]) -> dict[Path, str]:
    """Return the subsets that these paths' names give, below the folder that they share."""
    shared = set.intersection(*(set(path.parents) for path in paths)) if paths else set()
    names = {path: "/".join(path.parts[len(shared) :]) for path in paths}
    subsets = subsets_by_name(names.values())
    return {path: subsets[name] for path, name in names.items() if name in subsets}


def _keep_subset(corpus: Corpus, name: str) -> None:
    subsets = sorted({u.subset for u in corpus.utterances if u.subset})
    if (subset := subset_named(name)) not in subsets:
        known = f"only {' and '.join(subsets)}" if subsets else "no subsets"
        raise InputError(f"{corpus.path} has no subset {name!r}; it has {known}")
    corpus.utterances = [u for u in corpus.utterances if u.subset == subset]


def _is_recording_or_transcript(path: Path) -> bool:
    """Return whether a file is a recording or its transcript, rather than a listing.

    A `.txt` file may be a transcript or a listing.
    """
    suffix = path.suffix.lower()
    if suffix == ".txt":
        has_recording = any(is_audio(x) and x.stem == path.stem for x in path.parent.iterdir())
        return has_recording and not manifests.has_audio_column(read_head(path))
    return is_audio(path) or suffix in (".npy", *SUFFIXES) or starts_like_audio(path)


def _without_repeats(utterances: Sequence[Utterance]) -> list[Utterance]:
    """Keep one of each utterance that is listed twice: the held-out one, if there is one."""
    kept: dict[Utterance, Utterance] = {}
    for utterance in utterances:
        same = replace(utterance, subset=None, words=(), phones=())
        both = (kept.get(same, utterance), utterance)
        kept[same] = min(both, key=lambda u: PRECEDENCE.index(u.subset))
    return list(kept.values())


def _name_similar_speakers(corpus: Corpus) -> None:
    """Warn of speakers that differ only in case, spaces or punctuation, and may be one person."""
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
