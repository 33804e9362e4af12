"""Filling the empty segments of a corpus's ELAN files and TextGrids, in place or in copies."""

import logging
import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from sslspeech.data.annotations.filling import filled_text
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.formats.file_names import path_inside
from sslspeech.errors import InputError
from sslspeech.recognition.drafting import Transcript
from sslspeech.runtime.files import encoded, rewrite_bytes
from sslspeech.runtime.outputs import OutputFiles

log = logging.getLogger(__name__)


class Filler:
    """A writer of drafts into empty segments, which never replaces what a person has typed.

    A file is filled where it lies if `folder` is its own or the corpus's. Otherwise it is copied.

    Args:
        overwrite: A person's own file may be filled in place.

    Attributes:
        corpus: Those segments, and the others of their files, which help to adapt to the speakers.
    """

    def __init__(self, corpus: Corpus, folder: Path, overwrite: bool) -> None:
        self._files = OutputFiles()
        self._empty = [u for u in corpus.utterances if u.is_empty_segment]
        self._sources = {
            u.annotation: u
            for u in corpus.utterances
            if u.annotation and u.annotation.suffix.lower() in (".eaf", ".textgrid")
        }
        if not self._sources:
            raise corpus.nothing_usable(
                "ELAN file or TextGrid to fill; `sslspeech segment` makes one"
            )
        self._copies = {} if corpus.lies_in(folder) else _copies_of(self._sources, folder)
        to_fill = {u.annotation for u in self._empty}
        for source in (x for x in self._sources if x in to_fill and x not in self._copies):
            if not (overwrite or self._files.is_as_written(source)):
                raise InputError(
                    f"{source} is your own file; to fill it in place, give --overwrite"
                )
            if not os.access(source, os.W_OK):
                raise InputError(f"{source} is read-only; to fill a copy, name another --out-dir")
        self.corpus = replace(
            corpus, utterances=[u for u in corpus.utterances if u.annotation in to_fill]
        )

    def write(self, found: Sequence[Transcript]) -> list[Transcript]:
        """Write the files, and return the transcripts of their empty segments."""
        by_id = {transcript.id: transcript for transcript in found}
        filled = [u for u in self._empty if u.id in by_id]
        texts: dict[Path | None, dict[Utterance, str]] = {}
        for utterance in filled:
            texts.setdefault(utterance.annotation, {})[utterance] = by_id[utterance.id].text
        for source, utterance in self._sources.items():
            text = filled_text(source, texts.get(source, {}), self.corpus.encoding)
            if source in self._copies:
                self._files.write(self._copies[source], text, utterance.audio, role=" filled")
            elif source in texts:  # It stays a person's file, so it gets no record.
                rewrite_bytes(source, encoded(text))
        log.info("filled %d empty segment(s)", sum(bool(by_id[u.id].words) for u in filled))
        return [by_id[u.id] for u in filled]


def _copies_of(sources: Mapping[Path, Utterance], folder: Path) -> dict[Path, Path]:
    """Return where each file that is not in `folder` is copied to, under its own name.

    Files that would share a place there keep the folders that tell them apart.
    """
    targets = {
        source: path_inside(folder, u.recording or u.id, "").with_name(source.name)
        for source, u in sources.items()
    }
    uses = Counter(targets.values())
    shared = os.path.commonpath([source.parent for source in sources])
    return {
        source: target if uses[target] == 1 else folder / source.relative_to(shared)
        for source, target in targets.items()
        if source.parent.resolve() != folder.resolve() and source.resolve() != target.resolve()
    }
