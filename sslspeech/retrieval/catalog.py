"""What both kinds of index share: which utterances they hold, and adding more."""

import hashlib
import logging
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from sslspeech.data.audio import audio_info
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.readers import read_speech
from sslspeech.errors import InputError
from sslspeech.recognition.model import PathLike
from sslspeech.retrieval.index_folder import IndexFolder, PieceLocation
from sslspeech.runtime.progress import track

log = logging.getLogger(__name__)

S = TypeVar("S")
T = TypeVar("T")

SIGNED_BYTES = 1 << 16
LONGEST_QUERY = 15.0  # Seconds.
STRETCH = re.compile(r"(.+):(\d+\.?\d*|\.\d+)-(\d+\.?\d*|\.\d+)")


class Hit(NamedTuple):
    """Where a query was found in utterance `id`, in seconds. A higher score is better."""

    query: str
    id: str
    start: float
    end: float
    score: float


class Catalog(ABC, Generic[S]):
    """Shards, and where each of their pieces of audio came from."""

    KIND = "index"
    SHARD_SECONDS: ClassVar[float]

    def __init__(self, folder: IndexFolder | None) -> None:
        self.folder, self._shards, self._entries = folder, list[S](), list[PieceLocation]()
        self._latest, self._ranks = dict[str, PieceLocation](), np.zeros(0, np.int64)
        self._firsts: list[int] = []  # Where each shard's entries begin.
        self._read_new_shards()

    @abstractmethod
    def origin(self, name: str) -> float:
        """The moment of its recording from which the times of an utterance's hits count."""

    @abstractmethod
    def _index(self, corpus: Corpus, signatures: dict[str, str]) -> None:
        """Make one shard of these utterances, store it and `take` it."""

    @abstractmethod
    def _read_new_shards(self) -> None:
        """`take` those that the folder has gained."""

    @property
    def ids(self) -> list[str]:
        """Of the utterances in it."""
        return list(self._latest)

    @property
    def seconds(self) -> float:
        """The length of the speech in it."""
        return sum(
            x.seconds for x, rank in zip(self._entries, self._ranks, strict=True) if rank >= 0
        )

    def add(self, path: PathLike, **options: Any) -> int:
        """Index the utterances of a corpus that are new or have changed, and return how many.

        `options` are as for a `Recognizer`.
        """
        return self.add_corpus(read_speech(path, **options))

    def add_corpus(self, corpus: Corpus) -> int:
        """`add`, for a corpus that has been read."""
        with self.folder.locked() if self.folder else nullcontext():
            self._read_new_shards()
            return self._add(corpus)

    def _add(self, corpus: Corpus) -> int:
        before, (signatures, groups) = len(self._entries), self._new_in(corpus)
        for group in track(groups, "Indexing"):
            self._index(replace(corpus, utterances=group), signatures)
        if len(self._entries) == before and all(u.id in corpus.skipped for u in corpus.utterances):
            raise corpus.nothing_usable("audio")
        return len({entry.id for entry in self._entries[before:]})

    def utterance(self, name: str) -> Utterance:
        """Where an id's audio was when it was indexed."""
        entry = self._latest[name]
        return Utterance(name, Path(entry.audio), name, start=entry.origin, channel=entry.channel)

    def stretch(self, like: str) -> Utterance:
        """The audio that `ID:START-END` names. Its times count as those of hits do."""
        if not (parts := STRETCH.fullmatch(like)):
            raise InputError(f"a stretch is written as ID:START-END, in seconds, not as {like!r}")
        if (name := parts[1]) not in self._latest:
            raise InputError(f"the index holds no utterance {name!r}")
        origin, last = self.origin(name), self._latest[name]
        start, end = origin + float(parts[2]), origin + float(parts[3])
        if not last.origin - 0.01 <= start < end <= last.start + last.seconds + 0.01:
            span = f"{last.origin - origin:.2f} to {last.start + last.seconds - origin:.2f} s"
            raise InputError(f"{like} is no stretch of {name}, which runs from {span}")
        if end - start > LONGEST_QUERY:
            raise InputError(f"{like} is over the {LONGEST_QUERY:.0f} s that a query may last")
        return replace(self.utterance(name), start=max(start, last.origin), end=end)

    def _new_in(self, corpus: Corpus) -> tuple[dict[str, str], list[list[Utterance]]]:
        """The signatures of what is to be indexed, and its division into shards."""
        signatures, groups, filled = {}, list[list[Utterance]](), self.SHARD_SECONDS
        for utterance in corpus.utterances:
            with corpus.skipping(utterance.id):
                seconds, signature = seconds_of(utterance), signature_of(utterance)
                name = self._free_id(utterance, signature)
                if name in self._latest and self._latest[name].signature == signature:
                    continue
                if filled >= self.SHARD_SECONDS:
                    groups.append([])
                    filled = 0.0
                groups[-1].append(replace(utterance, id=name))
                signatures[name], filled = signature, filled + seconds
        return signatures, groups

    def _free_id(self, utterance: Utterance, signature: str) -> str:
        """Its own id, or if other audio has that, one with as many of its folders as it takes."""
        name = utterance.id
        for folder in utterance.audio.parents:
            old = self._latest.get(name)
            if old is None or old.signature == signature or old.audio == str(utterance.audio):
                break
            name = f"{folder.name}/{name}"
        if name != utterance.id and name not in self._latest:
            log.warning(
                "other audio is indexed as %s, so %s is added as %s",
                utterance.id,
                utterance.audio,
                name,
            )
        return name

    def shards(self) -> list[tuple[S, list[PieceLocation]]]:
        """Each, as it was given to `take`."""
        parts = pairwise([*self._firsts, len(self._entries)])
        return [(x, self._entries[a:b]) for x, (a, b) in zip(self._shards, parts, strict=True)]

    def take(self, shard: S, entries: list[PieceLocation]) -> None:
        """Search this shard too. An utterance that is indexed again replaces its earlier pieces."""
        newer = {entry.id: entry for entry in entries}
        live = [
            rank >= 0 and x.id not in newer
            for x, rank in zip(self._entries, self._ranks.tolist(), strict=True)
        ]
        self._shards.append(shard)
        self._firsts.append(len(self._entries))
        self._entries += entries
        self._latest |= newer
        order = sorted(
            range(len(self._entries)), key=lambda i: (self._entries[i].id, self._entries[i].start)
        )
        self._ranks = np.where([*live, *[True] * len(entries)], np.argsort(order), -1)


def seconds_of(utterance: Utterance) -> float:
    """Its length; precomputed features are taken to be a few seconds."""
    if utterance.is_precomputed:
        return 5.0
    return utterance.end_within(audio_info(utterance.audio)[1]) - utterance.start


def signature_of(utterance: Utterance) -> str:
    """From the span, and the size, start and middle of the file."""
    size, first = utterance.audio.stat().st_size, utterance.offset or 0
    digest = hashlib.sha256(
        ascii((size, first, utterance.start, utterance.end, utterance.channel)).encode()
    )
    with utterance.audio.open("rb") as stream:
        for place in (first, size // 2):
            stream.seek(place)
            digest.update(stream.read(SIGNED_BYTES))
    return digest.hexdigest()[:32]


def usable_queries(corpus: Corpus, make: Callable[[Utterance], T]) -> dict[str, T]:
    """What `make` gives for each spoken query. One that cannot be used is skipped, and listed."""
    queries = {}
    for utterance in corpus.utterances:
        with corpus.skipping(utterance.id):
            if seconds_of(utterance) > LONGEST_QUERY:
                raise InputError(
                    f"{utterance.audio} is over the {LONGEST_QUERY:.0f} s that a query may last"
                )
            queries[utterance.id] = make(utterance)
    if not queries:
        raise corpus.nothing_usable("query")
    return queries
