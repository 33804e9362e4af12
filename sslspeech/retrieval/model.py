"""A searchable collection of recordings."""

import hashlib
import logging
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from sslspeech.data.audio import audio_info
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.readers import read_speech
from sslspeech.errors import InputError
from sslspeech.recognition.model import PathLike, Recognizer
from sslspeech.retrieval.index_decoder import (
    FRAME_STEP,
    LONGEST_PIECE,
    DecodedPiece,
    IndexDecoder,
    posterior_basis,
)
from sslspeech.retrieval.index_folder import IndexFolder, PieceLocation
from sslspeech.retrieval.queries import Query
from sslspeech.retrieval.query_input import spoken_query, written_query
from sslspeech.retrieval.search import Searcher, SearchOptions
from sslspeech.retrieval.shards import Piece, Shard
from sslspeech.runtime.progress import track
from sslspeech.runtime.threads import one_blas_thread

log = logging.getLogger(__name__)

SHARD_SECONDS = 1800.0
SIGNED_BYTES = 1 << 16


class Hit(NamedTuple):
    """Where a query was found, in seconds from the start of utterance `id`. Higher is better."""

    query: str
    id: str
    start: float
    end: float
    score: float


class Index:
    """What `Recognizer.index` returns, and `sslspeech.load` for an index's folder."""

    KIND = "index"

    def __init__(self, recognizer: Recognizer, folder: IndexFolder | None = None) -> None:
        self.recognizer, self.folder = recognizer.for_search or recognizer, folder
        self._shards, self._entries = list[Shard](), list[PieceLocation]()
        self._latest, self._ranks = dict[str, PieceLocation](), np.zeros(0, np.int64)
        self._read_new_shards()

    @classmethod
    def open(cls, path: PathLike) -> "Index":
        """Read all of an index into memory."""
        folder = IndexFolder(Path(path))
        return cls(Recognizer.from_stored(folder.model()), folder)

    @classmethod
    def extend(cls, recognizer: Recognizer, corpus: Corpus, path: Path) -> "Index":
        """Add a corpus to the index at `path`, which is made if it is not there."""
        (folder := IndexFolder(path)).create(recognizer.stored())
        index = cls(recognizer, folder)
        log.info("indexed %d new utterance(s)", index.add_corpus(corpus))
        return index

    def to(self, device: torch.device | str = "cpu", engine: str = "auto") -> "Index":
        """See `Recognizer.to`."""
        self.recognizer.to(device, engine)
        vars(self).pop("decoder", None)
        return self

    @cached_property
    def decoder(self) -> IndexDecoder:
        """What the audio and the spoken queries both go through."""
        basis = self._shards[0].basis if self._shards else posterior_basis(self.recognizer)
        return IndexDecoder(self.recognizer, basis)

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
            try:
                decoded = list(self.decoder(replace(corpus, utterances=group)))
            except InputError:
                if any(utterance.id not in corpus.skipped for utterance in group):
                    raise
                continue
            shard = Shard.of(
                [Piece(x.lattice.pushed(), x.lattice.times, x.frames) for x in decoded],
                self.decoder.basis,
            )
            entries = [_entry(x, signatures[x.whole.id]) for x in decoded]
            if self.folder:
                self.folder.append(shard, entries)
            self.take(shard, entries)
        if len(self._entries) == before and all(u.id in corpus.skipped for u in corpus.utterances):
            raise corpus.nothing_usable("audio")
        return len({entry.id for entry in self._entries[before:]})

    @one_blas_thread()
    def search(
        self,
        audio: PathLike | None = None,
        phones: str | None = None,
        top: int = 10,
        combine: bool = False,
        **options: Any,
    ) -> list[Hit]:
        """The `top` hits of each query, best first.

        Args:
            audio: A spoken query, or a folder or any corpus of them.
            phones: A query in IPA, or in the model's own phones with spaces between.
            combine: The spoken queries are all examples of one.
            options: `width`, `edits`, `sharpness`, `normalize`, `rescore`, `trust`, `candidates`.
        """
        if (audio is None) == (phones is None) or top < 1:
            raise InputError("a search takes either audio or phones, and a top from 1")
        settings = SearchOptions(**options)
        settings = replace(settings, candidates=max(top, settings.candidates))
        if phones is not None:
            return self.ranked(phones, [written_query(self.decoder, phones, settings)], settings)[
                :top
            ]
        queries = dict(self._spoken(read_speech(str(audio)), settings))
        groups = {name: [query] for name, query in queries.items()}
        groups = {Path(str(audio)).stem: list(queries.values())} if combine else groups
        return [x for name, own in groups.items() for x in self.ranked(name, own, settings)[:top]]

    def ranked(self, name: str, examples: Sequence[Query], options: SearchOptions) -> list[Hit]:
        """Every hit of one query."""
        if not self._shards:
            return []
        rate = self.recognizer.pipeline.front_end.frame_rate / FRAME_STEP
        hits = []
        for piece, start, end, score in Searcher(
            self._shards, self._ranks, rate, self.recognizer.engine
        )(examples, options):
            entry = self._entries[piece]
            times = (
                round(entry.start - entry.origin + min(t, entry.seconds), 3) for t in (start, end)
            )
            hits.append(Hit(name, entry.id, *(*times, score)))
        return hits

    def utterance(self, name: str) -> Utterance:
        """Where an id's audio was when it was indexed."""
        entry = self._latest[name]
        return Utterance(name, Path(entry.audio), name, start=entry.origin, channel=entry.channel)

    def _spoken(self, corpus: Corpus, options: SearchOptions) -> Iterator[tuple[str, Query]]:
        usable = []
        for utterance in corpus.utterances:
            with corpus.skipping(utterance.id):
                if _seconds(utterance) > LONGEST_PIECE:
                    raise InputError(
                        f"{utterance.audio} is over the {LONGEST_PIECE:.0f} s that a query may last"
                    )
                usable.append(utterance)
        queries = {}
        for decoded in self.decoder(replace(corpus, utterances=usable)):
            with corpus.skipping(decoded.whole.id):
                queries[decoded.whole.id] = spoken_query(self.decoder, decoded, options)
        if not queries:
            raise corpus.nothing_usable("query")
        return ((u.id, queries[u.id]) for u in usable if u.id in queries)

    def _new_in(self, corpus: Corpus) -> tuple[dict[str, str], list[list[Utterance]]]:
        """The signatures of what is to be indexed, and its division into shards."""
        signatures, groups, filled = {}, list[list[Utterance]](), SHARD_SECONDS
        for utterance in corpus.utterances:
            with corpus.skipping(utterance.id):
                seconds, signature = _seconds(utterance), _signature(utterance)
                name = self._free_id(utterance, signature)
                if name in self._latest and self._latest[name].signature == signature:
                    continue
                if filled >= SHARD_SECONDS:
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

    def _read_new_shards(self) -> None:
        for shard, entries in self.folder.shards(len(self._shards)) if self.folder else ():
            self.take(shard, entries)

    def take(self, shard: Shard, entries: list[PieceLocation]) -> None:
        """Search this shard too. An utterance that is indexed again replaces its earlier pieces."""
        newer = {entry.id: entry for entry in entries}
        live = [
            rank >= 0 and x.id not in newer
            for x, rank in zip(self._entries, self._ranks.tolist(), strict=True)
        ]
        self._shards.append(shard)
        self._entries += entries
        self._latest |= newer
        order = sorted(
            range(len(self._entries)), key=lambda i: (self._entries[i].id, self._entries[i].start)
        )
        self._ranks = np.where([*live, *[True] * len(entries)], np.argsort(order), -1)


def _seconds(utterance: Utterance) -> float:
    """Its length; precomputed features are taken to be a few seconds."""
    if utterance.is_precomputed:
        return 5.0
    return utterance.end_within(audio_info(utterance.audio)[1]) - utterance.start


def _signature(utterance: Utterance) -> str:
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


def _entry(decoded: DecodedPiece, signature: str) -> PieceLocation:
    whole, seconds = decoded.whole, float(decoded.lattice.times[-1])
    return PieceLocation(
        whole.id,
        str(whole.audio),
        whole.channel,
        whole.start,
        decoded.piece.start,
        seconds,
        signature,
    )
