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
    """Map the id of each utterance that repeats another's audio to that other utterance.

    The other is the held-out one, or else the transcribed one, or else the first.
    """
    sounds = _sounds({u.audio for u in utterances})
    copies: dict[str, Utterance] = {}
    groups: dict[Hashable, list[Ranked]] = {}
    for index, u in enumerate(utterances):
        rank = PRECEDENCE.index(u.subset), u.text is None, index
        groups.setdefault((sounds[u.audio], u.offset, u.rows, u.columns), []).append((rank, u))
    for group in groups.values():
        if len(group) < 2:
            continue
        ongoing: list[Ranked] = []
        for item in sorted(group, key=lambda item: item[1].start):
            start = item[1].start
            ongoing = [
                (rank, u) for rank, u in ongoing if u.id not in copies and (u.end or inf) > start
            ]
            for other in ongoing:
                (_, kept), (_, copy) = sorted((item, other), key=lambda ranked: ranked[0])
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
    """Return whether two utterances of one sound are the same stretch of it.

    If `kept` is held out and `copy` is in another subset, it is enough that one lies in the other.
    """
    if None not in (copy.channel, kept.channel) and copy.channel != kept.channel:
        return False
    if kept.subset not in HELD_OUT or copy.subset == kept.subset:
        at_once = copy.audio == kept.audio and copy.text != kept.text  # Two speakers may be.
        return not at_once and (copy.start, copy.end) == (kept.start, kept.end)
    ends = copy.end or inf, kept.end or inf
    shortest = min(ends[0] - copy.start, ends[1] - kept.start)
    return min(ends) - max(copy.start, kept.start) >= SHARED * shortest


def _sounds(files: Collection[Path]) -> dict[Path, Path]:
    """Map each file to the first with the same bytes, or with the same stem and samples."""
    by_bytes = _first_alike(sorted(files), lambda x: x.stat().st_size, _head, file_digest)
    distinct = sorted(set(by_bytes.values()))
    by_samples = _first_alike(distinct, lambda x: x.stem.lower(), audio_info, _samples)
    return {file: by_samples[first] for file, first in by_bytes.items()}


def _first_alike(files: Iterable[Path], *tests: Callable[[Path], Hashable]) -> dict[Path, Path]:
    """Map each file to the first for which all `tests` give the same values.

    Each test is dearer than the last, and is run only on files that still have a match.
    """
    keys: dict[Path, Hashable] = dict.fromkeys(files)
    for test in tests:
        uses = Counter(keys.values())
        for file in [file for file, key in keys.items() if uses[key] > 1]:
            key = keys[file]
            keys[file] = file  # If the test fails, it matches no other.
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
