"""Finding the recordings under a path, and the annotation that goes with each."""

import os
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from sslspeech.data import timit
from sslspeech.data.audio import is_audio
from sslspeech.data.corpus import Corpus, Segment, Utterance
from sslspeech.data.labels import UNLABELED_MARKS
from sslspeech.data.segments import read_festival_lab, read_phn, read_textgrid_phones
from sslspeech.errors import InputError


@dataclass(frozen=True)
class CorpusOptions:
    """How to read a corpus.

    Attributes:
        tier: The TextGrid tier that holds the phones; by default it is recognized by name.
        phone_set: For TIMIT: 61, 48 or 39 phones.
        channel: The audio channel to use, from 0; by default all are mixed.
        encoding: Of text files, as a Python codec name.
        unlabeled_marks: Labels that mean unlabeled.
    """

    tier: str | None = None
    phone_set: int = 39
    channel: int | None = None
    encoding: str | None = None
    unlabeled_marks: Sequence[str] = UNLABELED_MARKS

    def __post_init__(self) -> None:
        timit.fold_phone("aa", self.phone_set)


def read_corpus(path: Path, options: CorpusOptions | None = None) -> Corpus:
    """Read a recording, or all under a folder, with their phone segments.

    This covers TIMIT (`.phn`), Festvox voices (`wav/` beside `lab/`) and folders with
    TextGrids. An utterance whose annotation cannot be read is skipped, with the reason.
    """
    options = options or CorpusOptions()
    if not path.exists():
        raise InputError(f"{path} does not exist")
    path = path.absolute()
    root = path if path.is_dir() else path.parent
    files = _walk(root) if path.is_dir() else sorted(root.iterdir())
    index = {(file.parent, _fold(file.name)): file for file in files}
    recordings = [file for file in (files if path.is_dir() else [path]) if is_audio(file)]
    # Some copies of TIMIT keep a converted SA1.WAV.wav beside each SA1.WAV.
    recordings = [r for r in recordings if not _is_converted_copy(r, index)]

    corpus = Corpus(path)
    for audio, name in zip(recordings, _ids(recordings, root), strict=True):
        try:
            if utterance := _read_utterance(name, audio, root, index, options):
                corpus.utterances.append(utterance)
        except InputError as error:
            corpus.skip(name, error)
    if not corpus.utterances:
        raise corpus.nothing_usable("recordings")
    return corpus


FileIndex = dict[tuple[Path, str], Path]


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).lower()


def _is_converted_copy(audio: Path, index: FileIndex) -> bool:
    return is_audio(Path(audio.stem)) and (audio.parent, _fold(audio.stem)) in index


def _walk(root: Path) -> list[Path]:
    """Every file under `root`, in order, following links once and skipping hidden folders."""
    files, visited = [], set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        real = Path(folder).resolve()
        subfolders[:] = [] if real in visited else sorted(x for x in subfolders if x[0] != ".")
        if real not in visited:
            files += [Path(folder, name) for name in names]
        visited.add(real)
    return sorted(files)


def _ids(recordings: list[Path], root: Path) -> list[str]:
    """Each recording's stem; where that is shared, its relative path; then also its suffix."""
    forms = [
        (relative.stem, relative.with_suffix("").as_posix(), relative.as_posix())
        for relative in (audio.relative_to(root) for audio in recordings)
    ]
    uses = [Counter(form[level] for form in forms) for level in range(3)]
    ids = [next(x for x, n in zip(form, uses, strict=True) if n[x] == 1) for form in forms]
    return [unicodedata.normalize("NFC", name) for name in ids]


def _read_utterance(
    name: str, audio: Path, root: Path, index: FileIndex, options: CorpusOptions
) -> Utterance | None:
    def beside(suffix: str, folder: Path = audio.parent) -> Path | None:
        return index.get((folder, _fold(audio.stem + suffix)))

    speaker = audio.parent.name if audio.parent != root else name
    phones: tuple[Segment, ...] = ()
    if phn := beside(".phn"):
        code = timit.speaker_of(audio)
        if code and audio.stem.lower() in timit.SHARED_SENTENCES and audio.parent != root:
            return None
        phones = tuple(
            Segment(s.start, s.end, folded)
            for s in read_phn(phn, options.encoding)
            if (folded := timit.fold_phone(s.label or "", options.phone_set))
        )
        if code:
            return Utterance(name, audio, code, code[0], timit.subset_of(audio), phones)
    elif grid := beside(".textgrid"):
        phones = read_textgrid_phones(grid, options.tier, options.unlabeled_marks, options.encoding)
    elif audio.parent.name == "wav" and (lab := beside(".lab", audio.parent.parent / "lab")):
        speaker, phones = audio.parent.parent.name, read_festival_lab(lab, options.encoding)
    return Utterance(name, audio, speaker, phones=phones)
