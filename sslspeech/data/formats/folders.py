"""A folder of recordings, each with the annotation that lies beside it."""

import os
import re
import unicodedata
from collections import Counter
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from sslspeech.data.audio import is_audio
from sslspeech.data.corpora import timit
from sslspeech.data.corpus import Corpus, CorpusOptions, Segment, Utterance
from sslspeech.data.formats import segments
from sslspeech.data.text import read_text

FileIndex = dict[tuple[Path, str], Path]
MBOSHI_TIMES = "forced_alignments_supervised_spkr/align-kit-old"


def read_folder(path: Path, options: CorpusOptions) -> Corpus:
    """Read one recording, or all under a folder. Subfolders are speakers.

    Besides plain transcripts and TextGrids this covers TIMIT, Festvox voices and Mboshi. Where a
    folder has no audio, its `.npy` files are precomputed features.
    """
    root = path if path.is_dir() else path.parent
    files = walk(root) if path.is_dir() else sorted(root.iterdir())
    index = {(file.parent, _fold(file.name)): file for file in files}
    wanted = files if path.is_dir() else [path]
    # Some copies of TIMIT keep a converted SA1.WAV.wav beside each SA1.WAV.
    recordings = [x for x in wanted if is_audio(x) and not _is_converted_copy(x, index)]
    recordings = recordings or [x for x in wanted if x.suffix.lower() == ".npy"]

    corpus = Corpus(path)
    for audio, name in zip(recordings, recording_ids(recordings, root), strict=True):
        speaker = audio.parent.relative_to(root).as_posix() if audio.parent != root else name
        with corpus.skipping(name):
            bare = Utterance(name, audio, speaker, channel=options.channel)
            corpus.utterances += _annotated(bare, index, options, audio.parent == root)
    return corpus


def walk(root: Path) -> list[Path]:
    """Every file under `root`, in order, following links once and skipping hidden folders."""
    files, visited = [], set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        real = Path(folder).resolve()
        subfolders[:] = [] if real in visited else sorted(x for x in subfolders if x[0] != ".")
        if real not in visited:
            files += [Path(folder, name) for name in names]
        visited.add(real)
    return sorted(files)


def recording_ids(recordings: list[Path], root: Path) -> list[str]:
    """Each recording's stem; where that is shared, its relative path; then also its suffix."""
    distinct = list(dict.fromkeys(recordings))
    forms = [
        (relative.stem, relative.with_suffix("").as_posix(), relative.as_posix())
        for relative in (Path(os.path.relpath(audio, root)) for audio in distinct)
    ]
    uses = [Counter(form[level] for form in forms) for level in range(3)]
    ids = [next(x for x, n in zip(form, uses, strict=True) if n[x] == 1) for form in forms]
    by_path = dict(zip(distinct, ids, strict=True))
    return [unicodedata.normalize("NFC", by_path[audio]) for audio in recordings]


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).lower()


def _is_converted_copy(audio: Path, index: FileIndex) -> bool:
    return is_audio(Path(audio.stem)) and (audio.parent, _fold(audio.stem)) in index


def _annotated(
    bare: Utterance, index: FileIndex, options: CorpusOptions, at_root: bool
) -> list[Utterance]:
    audio, encoding = bare.audio, options.encoding

    def beside(suffix: str, folder: Path = audio.parent) -> Path | None:
        return index.get((folder, _fold(audio.stem + suffix)))

    if phn := beside(".phn"):
        shared = audio.stem.lower() in timit.SHARED_SENTENCES and timit.speaker_of(audio)
        if shared and not (options.shared_sentences or at_root):
            return []
        return [_timit(bare, phn, beside(".wrd"), beside(".txt"), options)]
    if audio.parent.name == "wav" and (lab := beside(".lab", audio.parent.parent / "lab")):
        phones = segments.read_festival_lab(lab, encoding)
        text = None
        if prompts := index.get((audio.parent.parent / "etc", "txt.done.data")):
            text = _prompts(prompts, prompts.stat().st_mtime_ns, encoding).get(audio.stem)
        text = text or " ".join(phone.label or "" for phone in phones if phone.label != "pau")
        return [replace(bare, speaker=audio.parent.parent.name, phones=phones, text=text)]
    if cleaned := beside(".mb.cleaned"):
        subset = "test" if audio.parent.name == "dev" else None
        speaker, text = audio.stem.partition("_")[0], read_text(cleaned, encoding).strip() or None
        timed = audio.parent.parent.parent / MBOSHI_TIMES / audio.parent.name / f"{audio.stem}.txt"
        phones = segments.read_timed_phones(timed, encoding) if timed.is_file() else ()
        return [replace(bare, speaker=speaker, subset=subset, text=text, phones=phones)]

    grid = beside(".textgrid")
    if grid and options.segmented:
        phones = segments.read_textgrid_phones(
            grid, options.tier, options.unlabeled_marks, encoding
        )
        return [replace(bare, phones=phones)]
    plain = beside(".txt") or beside(".lab")
    if plain and not options.segmented and not (grid and options.tier):
        return [replace(bare, text=read_text(plain, encoding).strip() or None)]
    if grid:
        return _intervals(bare, segments.read_textgrid_speech(grid, options.tier, encoding))
    return [bare]


@lru_cache(maxsize=1)
def _prompts(path: Path, modified: int, encoding: str | None) -> dict[str, str]:
    """Festvox's lines of `( id "text" )`, without the `+` that marks stress."""
    return dict(re.findall(r'\(\s*(\S+)\s+"(.*)"\s*\)', read_text(path, encoding).replace("+", "")))


def _timit(
    bare: Utterance, phn: Path, wrd: Path | None, txt: Path | None, options: CorpusOptions
) -> Utterance:
    phones = tuple(
        Segment(s.start, s.end, folded)
        for s in segments.read_phn(phn, options.encoding)
        if (folded := timit.fold_phone(s.label or "", options.phone_set))
    )
    words = segments.read_phn(wrd, options.encoding) if wrd else ()
    text = " ".join(word.label or "" for word in words)
    if txt and not words:
        text = re.sub(r"^\s*\d+\s+\d+\s", "", read_text(txt, options.encoding)).strip()
    utterance = replace(bare, phones=phones, words=words, text=text or None)
    if code := timit.speaker_of(bare.audio):
        return replace(utterance, speaker=code, gender=code[0], subset=timit.subset_of(bare.audio))
    return utterance


def _intervals(bare: Utterance, tiers: dict[str, tuple[Segment, ...]]) -> list[Utterance]:
    """An utterance per transcribed interval; a recording with only one keeps its id."""
    spoken = [(segment, speaker) for speaker, intervals in tiers.items() for segment in intervals]
    spoken.sort(key=lambda item: item[0].start)
    return [
        replace(
            bare,
            id=f"{bare.id}-{number:04d}" if len(spoken) > 1 else bare.id,
            recording=bare.id,
            speaker=speaker or bare.speaker,
            text=segment.label,
            start=segment.start,
            end=segment.end,
        )
        for number, (segment, speaker) in enumerate(spoken, 1)
    ] or [bare]
