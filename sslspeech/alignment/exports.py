"""Alignments for other toolkits: NIST's CTM, and Kaldi's archives of frames."""

import io
import logging
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from sslspeech.alignment.results import AlignedUtterance
from sslspeech.data.formats.corpus_output import field_of
from sslspeech.errors import name_some
from sslspeech.fsa.graphs.context import SILENCE, ContextTree
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.runtime.outputs import OutputFiles

log = logging.getLogger(__name__)

EXPORT_FORMATS = ("ctm", "kaldi")


def ctm_line(name: str, word: Word) -> str:
    """Return `id channel start duration word confidence`, without its end of line."""
    times = f"{word.start:.3f} {word.end - word.start:.3f}"
    return f"{field_of(name)} 1 {times} {word.text} {word.confidence:.3f}"


def write_ctm(aligned: Sequence[AlignedUtterance], folder: Path, files: OutputFiles) -> None:
    """Write `words.ctm` and `phones.ctm`, with the ids and the times of the recordings."""
    for level in ("words", "phones"):
        timed = ((u.recording, word) for u in aligned for word in getattr(u, level))
        in_order = sorted(timed, key=lambda pair: (field_of(pair[0]), pair[1].start))
        files.write(folder / f"{level}.ctm", _text(ctm_line(*pair) for pair in in_order))


def write_archives(
    aligned: Sequence[AlignedUtterance],
    tree: ContextTree,
    phones: Sequence[str],
    folder: Path,
    files: OutputFiles,
) -> None:
    """Write each frame's tied state in `pdfs.ark`, and its phone in `phones.ark`.

    `phones.txt` names those phones, which count from 1 because Kaldi keeps 0 for `<eps>`.
    """
    if mismatched := [u.id for u in aligned if u.mismatches]:
        log.warning("left out of the archives, for their mismatches: %s", name_some(mismatched))
    pause = int(np.flatnonzero(tree.phone_of_pdfs == SILENCE)[0])  # For those between pieces.
    whole = (u for u in aligned if not u.mismatches)
    states = {field_of(u.id): np.where(u.states < 0, pause, u.states) for u in whole}
    files.write(folder / "pdfs.ark", _archive(states))
    frame_phones = {name: 1 + tree.phone_of_pdfs[pdfs] for name, pdfs in states.items()}
    files.write(folder / "phones.ark", _archive(frame_phones))
    table = (f"{phone} {number}" for number, phone in enumerate(["<eps>", *phones]))
    files.write(folder / "phones.txt", _text(table))


def _archive(vectors: Mapping[str, np.ndarray]) -> bytes:
    import kaldiio

    stream = io.BytesIO()
    kaldiio.save_ark(stream, {name: vectors[name].astype(np.int32) for name in sorted(vectors)})
    return stream.getvalue()


def _text(lines: Iterable[str]) -> str:
    return "".join(f"{line}\n" for line in lines)
