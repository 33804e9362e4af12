"""Finding the same audio under several names, so that none that is held out is trained on."""

import hashlib
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from contextlib import suppress
from math import inf
from pathlib import Path

from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.subsets import PRECEDENCE
from sslspeech.errors import InputError
from sslspeech.runtime.cache import file_digest

SHARED = 0.9  # Of the shorter of two stretches, for them to be the same speech.
COMPARED_SECONDS = 30.0
HELD_OUT = ("test", "development")

Ranked = tuple[tuple[int, bool, int], Utterance]  # Of two copies, the lower is kept.


def find_copies(utterances: Sequence[Utterance]) -> dict[str, Utterance]:
    """By id, each utterance that repeats the audio of another, and that other.

    The other is the held-out one, or else the transcribed one, or else the first.
    """
    sounds, copies = _sounds({u.audio for u in utterances}), {}
    groups: dict[Hashable, list[Ranked]] = {}
    for index, u in enumerate(utterances):
        rank = PRECEDENCE.index(u.subset), u.text is None, index
        groups.setdefault((sounds[u.audio], u.offset, u.rows, u.columns), []).append((rank, u))
    for group in (own for own in groups.values() if len(own) > 1):
        ongoing: list[Ranked] = []
        for item in sorted(group, key=lambda item: item[1].start):
            ongoing = [
                x for x in ongoing if x[1].id not in copies and (x[1].end or inf) > item[1].start
            ]
            for other in ongoing:
                (_, kept), (_, copy) = sorted((item, other), key=lambda x: x[0])
                if _repeats(copy, kept) and copy.id not in copies:
                    copies[copy.id] = kept
            ongoing.append(item)
    return copies


def skip_copies(corpus: Corpus) -> None:
    """If the corpus has held-out subsets of its own, skip every copy."""
    if any(u.subset in HELD_OUT for u in corpus.utterances):
        copies = find_copies(corpus.utterances)
        for name, kept in copies.items():
            subset = f", in the {kept.subset} subset" if kept.subset else ""
            corpus.skip(name, f"its audio is that of {kept.id}{subset}")
        corpus.utterances = [u for u in corpus.utterances if u.id not in copies]


def _repeats(copy: Utterance, kept: Utterance) -> bool:
    """The same stretch; or, across subsets, one that lies in the other."""
    if None not in (copy.channel, kept.channel) and copy.channel != kept.channel:
        return False
    if kept.subset not in HELD_OUT or copy.subset == kept.subset:
        at_once = copy.audio == kept.audio and copy.text != kept.text  # Two speakers may be.
        return not at_once and (copy.start, copy.end) == (kept.start, kept.end)
    ends = copy.end or inf, kept.end or inf
    shortest = min(ends[0] - copy.start, ends[1] - kept.start)
    return min(ends) - max(copy.start, kept.start) >= SHARED * shortest


def _sounds(files: Collection[Path]) -> dict[Path, Path]:
    """For each file, the first with the same bytes; or with the same stem and samples."""
    by_bytes = _first_alike(sorted(files), lambda x: x.stat().st_size, _head, file_digest)
    distinct = sorted(set(by_bytes.values()))
    by_samples = _first_alike(distinct, lambda x: x.stem.lower(), audio_info, _samples)
    return {file: by_samples[first] for file, first in by_bytes.items()}


def _first_alike(files: Iterable[Path], *tests: Callable[[Path], Hashable]) -> dict[Path, Path]:
    """Each test is dearer than the last, and is run only on files that still have a match."""
    keys: dict[Path, Hashable] = dict.fromkeys(files)
    for test in tests:
        uses = Counter(keys.values())
        for file in [file for file, key in keys.items() if uses[key] > 1]:
            key, keys[file] = keys[file], file
            with suppress(OSError, InputError):  # Reading it will say what is wrong.
                keys[file] = (key, test(file))
    firsts: dict[Hashable, Path] = {}
    return {file: firsts.setdefault(key, file) for file, key in keys.items()}


def _head(file: Path) -> bytes:
    with file.open("rb") as stream:
        return hashlib.sha256(stream.read(1 << 14)).digest()


def _samples(file: Path) -> bytes:
    samples = read_audio(file, audio_info(file)[0], end=COMPARED_SECONDS)
    return hashlib.sha256(samples.numpy().tobytes()).digest()
