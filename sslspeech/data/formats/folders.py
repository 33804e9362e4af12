"""A folder of recordings, each with the transcript that lies beside it or that a listing gives."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from sslspeech.data.annotations.files import SUFFIXES, read_transcript
from sslspeech.data.audio import is_audio, is_container
from sslspeech.data.corpus import Corpus, CorpusOptions, Utterance
from sslspeech.data.formats.file_index import FileIndex
from sslspeech.data.formats.file_names import fold, legible
from sslspeech.data.formats.layouts import read_known_layout
from sslspeech.data.formats.listed_files import AUDIO_FOLDERS
from sslspeech.data.formats.manifests import listed_utterances, with_ids
from sslspeech.data.formats.paths import recording_ids, walk
from sslspeech.data.formats.recording_files import from_files
from sslspeech.data.formats.rival_files import Contents
from sslspeech.data.formats.unused_files import name_unused
from sslspeech.data.subsets import PRECEDENCE, SUBSETS, subsets_by_name
from sslspeech.errors import CorpusWideError, InputError

NAME_THEIR_MEDIA = (".eaf", ".trs", ".cha")
# Those of LibriSpeech, LJSpeech and Hugging Face, and NeMo.
LISTING = re.compile(r".+\.trans\.txt|metadata\.(csv|jsonl)|.*manifest.*\.jsonl?")
# Those of Common Voice and FLEURS.
SUBSET_TABLES = (("train.tsv", "dev.tsv", "test.tsv"), ("validated.tsv",))
SUBSET_FOLDER = re.compile(rf"({'|'.join(SUBSETS)})([-_]?(set|data|clean|other|\d+))*", re.I)


def read_folder(path: Path, options: CorpusOptions) -> Corpus:
    """Read all recordings under a folder, or the one that a file is or transcribes.

    Subfolders are speakers. Where a folder has no audio, its `.npy` files are precomputed features.
    """
    if not path.is_dir():
        return read_files([path], path, options)
    files = FileIndex(path, walk(path))
    transcripts = _transcripts(_recordings(files), files, options)
    listings = [] if options.segmented else _listings(files)
    corpus = _read_recordings(path, files, transcripts, listings, options)
    if not options.segmented:
        name_unused(files.unused(), corpus)
    return corpus


def read_files(paths: Sequence[Path], source: Path, options: CorpusOptions) -> Corpus:
    """Read the recordings that these files are or transcribe, as if their folder held no others.

    Args:
        source: The path of the corpus.
    """
    folders = sorted({path.parent for path in paths})
    neighbours = [file for folder in folders for file in sorted(folder.iterdir())]
    files = FileIndex(Path(os.path.commonpath(folders)), neighbours)
    known = _transcripts(_recordings(files), files, options)
    transcripts: dict[Path, list[Path]] = {}
    for path in paths:
        transcripts |= _named_directly(path, files, known)
    corpus = _read_recordings(source, files, transcripts, [], options)
    if not options.segmented:
        stems = {(audio.parent, fold(audio.stem)) for audio in transcripts}
        name_unused((x for x in files.unused() if not stems.isdisjoint(_stems_of(x))), corpus)
    return corpus


def _stems_of(file: Path) -> list[tuple[Path, str]]:
    """Return the folder and stem of each recording that this file could be the transcript of."""
    name = "" if is_audio(file) else fold(file.name)
    return [(file.parent, name[: dot.start()]) for dot in re.finditer(r"\.", name)]


def _read_recordings(
    source: Path,
    files: FileIndex,
    transcripts: dict[Path, list[Path]],
    listings: Sequence[Path],
    options: CorpusOptions,
) -> Corpus:
    """Read the recordings that are the keys of `transcripts`."""
    files.used.update(transcripts)
    bare = _bare_utterances(list(transcripts), files.root, options)
    corpus = Corpus(source, encoding=options.encoding)
    listed = _listed(listings, files, options, corpus)

    for recording in bare:
        with corpus.skipping(recording.id):
            utterances = read_known_layout(recording, files, options)
            if utterances is None and recording.audio in listed:
                own = transcripts[recording.audio]
                if not _goes_before(own, listed[recording.audio], recording, options):
                    files.used.update(own)
                    utterances = _from_listing(recording, listed[recording.audio])
                else:
                    corpus.warn(
                        recording.audio, "its own transcript is read, and not the listing's"
                    )
            if utterances is None:
                utterances = from_files(
                    recording, transcripts[recording.audio], files, options, corpus
                )
            corpus.utterances += utterances
    return corpus


def _goes_before(
    transcripts: Sequence[Path],
    rows: Sequence[Utterance],
    recording: Utterance,
    options: CorpusOptions,
) -> bool:
    """Return whether a recording's own files are read, and not a listing's rows for it."""
    if options.hypotheses or not any(row.text for row in rows):
        return bool(transcripts)
    listed = sum(len(row.text or "") for row in rows)
    contents = (Contents.of(file, recording, options) for file in transcripts)
    return any(held.typed > listed * held.is_unfinished for held in contents)


def read_without_audio(path: Path, transcripts: Sequence[Path], options: CorpusOptions) -> Corpus:
    """Read transcripts whose recordings are elsewhere. Each file stands as its own `audio`."""
    root = path if path.is_dir() else path.parent
    files = FileIndex(root, list(transcripts))
    corpus = Corpus(path, encoding=options.encoding)
    rivals: dict[Path, list[Path]] = {}
    for file in sorted(transcripts, key=lambda file: SUFFIXES.index(file.suffix.lower())):
        rivals.setdefault(file.with_suffix(""), []).append(file)
    for recording in _bare_utterances(sorted(same[0] for same in rivals.values()), root, options):
        with corpus.skipping(recording.id):
            own = rivals[recording.audio.with_suffix("")]
            corpus.utterances += from_files(recording, own, files, options, corpus)
    corpus.log_concerns()
    return corpus


def _recordings(files: FileIndex) -> list[Path]:
    """Return the recordings, or else the `.npy` files. A video yields to a sound with its stem."""
    recordings = [file for file in files.files if is_audio(file)]
    # Some copies of TIMIT keep a converted SA1.WAV.wav beside each SA1.WAV.
    converted = {x for x in recordings if is_audio(Path(x.stem)) and files.beside(x, [""]) != [x]}
    files.used |= converted
    sounds = {(x.parent, fold(x.stem)) for x in recordings if not is_container(x)}
    videos = {x for x in recordings if is_container(x) and (x.parent, fold(x.stem)) in sounds}
    recordings = [file for file in recordings if file not in converted and file not in videos]
    return recordings or [file for file in files.files if file.suffix.lower() == ".npy"]


def _transcripts(
    recordings: Sequence[Path], files: FileIndex, options: CorpusOptions
) -> dict[Path, list[Path]]:
    """Return each recording's transcripts: the files with its stem, and then those that name it."""
    transcripts = {x: files.beside(x, SUFFIXES) for x in recordings}
    matched = {file for paths in transcripts.values() for file in paths}
    by_stem: dict[str, list[Path]] = {}
    for audio in recordings:
        by_stem.setdefault(fold(audio.stem), []).append(audio)
    for file in files.files:
        if file.suffix.lower() in NAME_THEIR_MEDIA and file not in matched:
            for name in _media(file, options):
                stems = (fold(name), fold(Path(name).stem))
                named = [audio for stem in stems for audio in by_stem.get(stem, [])]
                named = [audio for audio in named if audio.parent == file.parent] or named
                named = [audio for audio in named if not transcripts[audio]] or named
                if len(set(named)) == 1:
                    transcripts[named[0]].append(file)
                    break
    return transcripts


def _media(file: Path, options: CorpusOptions) -> list[str]:
    with suppress(InputError):  # It is then named as unused.
        return [re.split(r"[/\\]", x)[-1] for x in read_transcript(file, options.encoding).media]
    return []


def _named_directly(
    path: Path, files: FileIndex, transcripts: dict[Path, list[Path]]
) -> dict[Path, list[Path]]:
    """Return the one recording that `path` is or transcribes, with its transcripts."""
    if path.suffix.lower() not in SUFFIXES:
        return {path: transcripts.get(path) or files.beside(path, SUFFIXES)}
    owners = [
        recording
        for recording, paths in transcripts.items()
        if path in paths or _is_transcript_of(path, recording)
    ]
    if not owners:
        raise InputError(f"{path} is a transcript, but no recording beside it has its stem")
    audio = max(owners, key=lambda owner: len(owner.stem))
    files.used.update(file for file in files.files if _is_transcript_of(file, audio))
    return {audio: [path]}


def _is_transcript_of(file: Path, audio: Path) -> bool:
    return (audio.parent, fold(audio.stem)) in _stems_of(file)


def _bare_utterances(
    recordings: Sequence[Path], root: Path, options: CorpusOptions
) -> list[Utterance]:
    """Return an untranscribed utterance for each recording, with its folder as the speaker.

    Folders named like `train` and `test` are subsets, and not speakers.
    """
    folders = {
        folder: folder.relative_to(root).parts for folder in {audio.parent for audio in recordings}
    }
    subsets = subsets_by_name(
        part for parts in folders.values() for part in parts if SUBSET_FOLDER.fullmatch(part)
    )
    utterances = []
    for audio, name in zip(recordings, recording_ids(recordings, root), strict=True):
        parts = folders[audio.parent]
        subset = next((subsets[part] for part in parts if part in subsets), None)
        speaker = legible("/".join(parts)) if parts and parts[-1] not in subsets else name
        utterances.append(Utterance(name, audio, speaker, subset=subset, channel=options.channel))
    return utterances


def _listings(files: FileIndex) -> list[Path]:
    """Return the listings of utterances that public corpora come with."""
    listings = [file for file in files.files if LISTING.fullmatch(file.name.lower())]
    for folder in sorted({x.parent for x in files.files if x.suffix == ".tsv"}):
        if any((folder / name).is_dir() for name in AUDIO_FOLDERS):
            for names in SUBSET_TABLES:
                if present := [folder / name for name in names if (folder / name).is_file()]:
                    listings += present
                    break
    return listings


def _listed(
    listings: Sequence[Path], files: FileIndex, options: CorpusOptions, corpus: Corpus
) -> dict[Path, list[Utterance]]:
    """Return the utterances that the listings give, by recording."""
    subsets = subsets_by_name(listing.name for listing in listings)
    by_recording: dict[Path, list[Utterance]] = {}
    by_real_path = {x.resolve(): x for x in files.used} if listings else {}
    # Where several list a recording, a held-out subset keeps it.
    for listing in sorted(listings, key=lambda x: PRECEDENCE.index(subsets.get(x.name))):
        files.used.add(listing)
        corpus.sources.add(listing)
        try:
            rows = listed_utterances(listing, options, corpus)
        except CorpusWideError:
            raise
        except InputError as error:
            corpus.warn(listing, f"not used: {error}")
            continue
        in_listing: dict[Path, list[Utterance]] = {}
        for row in rows:
            if audio := by_real_path.get(row.audio.resolve()):
                in_listing.setdefault(audio, []).append(
                    replace(row, subset=row.subset or subsets.get(listing.name))
                )
            else:
                corpus.warn(
                    row.audio,
                    f"not used: it is outside the folder; name {listing.name} as the corpus",
                )
        for audio in in_listing.keys() & by_recording.keys():
            corpus.warn(audio, f"{listing.name} lists it again, and is not followed")
        by_recording = in_listing | by_recording
    return by_recording


def _from_listing(recording: Utterance, rows: Sequence[Utterance]) -> list[Utterance]:
    utterances = [
        replace(
            row,
            audio=recording.audio,
            speaker=row.speaker or recording.speaker,
            subset=row.subset or recording.subset,
        )
        for row in rows
    ]
    return with_ids(utterances, [recording.id] * len(utterances))
