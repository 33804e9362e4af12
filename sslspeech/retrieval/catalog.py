"""What both kinds of index share: which utterances they hold, and keeping that up to date."""

import logging
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np
from typing_extensions import Self

from sslspeech.data.audio import audio_info
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.in_memory import CorpusSource, is_listing
from sslspeech.data.readers import read_speech
from sslspeech.errors import InputError, name_some
from sslspeech.models.storage import reading
from sslspeech.retrieval import concordance, locations
from sslspeech.retrieval.concordance import Text, TimedWord
from sslspeech.retrieval.hits import Hit
from sslspeech.retrieval.index_folder import IndexFolder, ListedShard, Listing
from sslspeech.retrieval.locations import PieceLocation
from sslspeech.retrieval.word_times import aligned_words
from sslspeech.runtime import cache
from sslspeech.runtime.progress import track

log = logging.getLogger(__name__)

LONGEST_QUERY = 15.0  # Seconds.
STRETCH = re.compile(r"(.+):(\d+\.?\d*|\.\d+)-(\d+\.?\d*|\.\d+)")


class StoredShard(Protocol):
    """What an index needs of a shard, in order to store it and to take pieces out of it."""

    def part(self, pieces: Sequence[int]) -> Self:
        """Return a shard of these pieces alone."""

    def files(self, locations: Sequence[PieceLocation]) -> dict[str, bytes]:
        """Return the contents of the files that store this shard, by suffix."""

    @classmethod
    def read(cls, paths: Mapping[str, Path]) -> tuple[Self, list[PieceLocation]]:
        """Open a shard and its pieces' locations from the files that `files` gave."""


S = TypeVar("S", bound=StoredShard)
T = TypeVar("T")
# A piece's utterance, its start in the recording, and its length, both in seconds.
PieceSpan = tuple[Utterance, float, float]


class Catalog(ABC, Generic[S]):
    """The base of an index: its shards, and where each of their pieces of audio came from."""

    KIND = "index"
    SHARD_SECONDS: ClassVar[float]
    SHARD_CLASS: type[S]
    _ranks: np.ndarray

    def __init__(self, folder: IndexFolder | None) -> None:
        self.folder = folder
        self._clear()
        self._refresh()

    @abstractmethod
    def origin(self, name: str) -> float:
        """Return the moment of its recording from which the times of an utterance's hits count."""

    @abstractmethod
    def _shard_of(self, corpus: Corpus) -> tuple[S, list[PieceSpan]] | None:
        """Return a shard of a corpus with its pieces, or None if every utterance is skipped."""

    @property
    def ids(self) -> list[str]:
        """The ids of the indexed utterances."""
        return list(self._latest)

    @property
    def seconds(self) -> float:
        """The total length of the indexed speech, in seconds."""
        ranked = zip(self._entries, self._ranks, strict=True)
        return sum(entry.seconds for entry, rank in ranked if rank >= 0)

    def add(self, path: CorpusSource, **options: Any) -> int:
        """Index the utterances of a corpus that are new or have changed.

        Those that were renamed or moved are followed, and those that the corpus has replaced are
        taken out.

        Args:
            path: The corpus, as a path or as a list of paths, `AudioUtterance`s or cuts.
            options: How to read the corpus, such as `tier` or `channel`, as for a `Recognizer`.

        Returns:
            The number of utterances that were indexed.

        Raises:
            InputError: The corpus cannot be read, or none of its audio can be used.
        """
        return self.add_corpus(read_speech(path, **options))

    def add_corpus(self, corpus: Corpus) -> int:
        """Index a corpus that has been read, as `add` does, and return how many were added."""
        signatures = {}
        for utterance in corpus.utterances:
            with corpus.skipping(utterance.id):
                seconds_of(utterance)
                signatures[utterance] = locations.signature_of(utterance)
        with self._changing():
            update = locations.plan_update(self._latest, self._indexed_at, corpus, signatures)
            _log_changes(self._latest, update)
            self._rewrite(update.kept)
            before = len(self._latest)
            for group in track(self._in_shards(update.new), "Indexing"):
                self._append(replace(corpus, utterances=group))
            self._update_texts(corpus, signatures)
        added = len(self._latest) - before
        if not added and all(u.id in corpus.skipped for u in corpus.utterances):
            raise corpus.nothing_usable("audio")
        locations.warn_of_missing(self._latest.values())
        return added

    def forget(self, *names: str) -> list[str]:
        """Take recordings out of the index, with all that it and the cache kept of them.

        Args:
            names: Ids of utterances, or ids or paths of recordings.

        Returns:
            The ids of the utterances that were taken out.

        Raises:
            InputError: A name fits nothing in the index or fits several recordings, or a file of
                the index cannot be deleted because it is open.
        """
        with self._changing(must_remove=True):
            pieces = self.folder.forgetting() if self.folder else []
            known = [*self._entries, *pieces]
            for name in names:
                pieces += locations.named_by(str(name), known)
            if self.folder:
                self.folder.begin_forgetting(pieces)
            self._take_out(pieces)
        if present := sorted({piece.audio for piece in pieces if Path(piece.audio).is_file()}):
            message = "the audio itself is left alone, and indexing it would add it again: %s"
            log.info(message, name_some(present))
        return sorted({piece.id for piece in pieces})

    def _take_out(self, pieces: Sequence[PieceLocation]) -> None:
        """Remove these pieces' utterances, their words and their entries in the cache."""
        forgotten = {piece.id for piece in pieces}
        self._rewrite({key: last for key, last in self._latest.items() if key not in forgotten})
        self._update_texts(Corpus(Path()), {})
        present = {Path(piece.audio) for piece in pieces if Path(piece.audio).is_file()}
        for digest in {piece.digest for piece in pieces} | set(map(cache.file_digest, present)):
            if digest:
                cache.forget(digest)

    def utterance(self, name: str) -> Utterance:
        """Return an indexed utterance's audio, where it was last seen."""
        entry = self._latest[name]
        audio, speaker = Path(entry.audio), entry.speaker or name
        return Utterance(name, audio, speaker, start=entry.origin, channel=entry.channel)

    def stretch(self, like: str) -> Utterance:
        """Return the audio that `ID:START-END` names. Its times count as those of hits do."""
        if not (parts := STRETCH.fullmatch(like)):
            raise InputError(f"a stretch is written as ID:START-END, in seconds, not as {like!r}")
        if (name := parts[1]) not in self._latest:
            raise InputError(f"the index holds no utterance {name!r}")
        origin = self.origin(name)
        last = self._latest[name]
        start, end = origin + float(parts[2]), origin + float(parts[3])
        if not last.origin - 0.01 <= start < end <= last.start + last.seconds + 0.01:
            span = f"{last.origin - origin:.2f} to {last.start + last.seconds - origin:.2f} s"
            raise InputError(f"{like} is no stretch of {name}, which runs from {span}")
        if end - start > LONGEST_QUERY:
            raise InputError(f"{like} is over the {LONGEST_QUERY:.0f} s that a query may last")
        return replace(self.utterance(name), start=max(start, last.origin), end=end)

    def shards(self) -> list[tuple[S, list[PieceLocation]]]:
        """Return each shard with its pieces, as they were given to `take`."""
        bounds = pairwise([*self._firsts, len(self._entries)])
        return [
            (shard, self._entries[first:stop])
            for shard, (first, stop) in zip(self._shards, bounds, strict=True)
        ]

    def take(self, shard: S, entries: list[PieceLocation]) -> None:
        """Add a shard to those searched. An utterance in it hides any earlier pieces of its id."""
        newer = {entry.id: entry for entry in entries}
        live = [
            rank >= 0 and earlier.id not in newer
            for earlier, rank in zip(self._entries, self._ranks.tolist(), strict=True)
        ]
        self._shards.append(shard)
        self._firsts.append(len(self._entries))
        self._entries += entries
        self._latest |= newer
        self._indexed_at |= dict.fromkeys(newer, math.inf)
        order = sorted(
            range(len(self._entries)), key=lambda i: (self._entries[i].id, self._entries[i].start)
        )
        self._ranks = np.where([*live, *[True] * len(entries)], np.argsort(order), -1)

    def _hit(self, query: str, place: PieceLocation, start: float, end: float, score: float) -> Hit:
        """Return the hit of a match whose times count from the start of its piece."""
        origin = self.origin(place.id)
        start, end = (round(place.start - origin + min(x, place.seconds), 3) for x in (start, end))
        return Hit(query, place.id, start, end, score).located(Path(place.audio), origin)

    def _checked(self, hits: list[Hit]) -> list[Hit]:
        """Return the hits with the words around them, and warn of any whose audio is missing."""
        locations.warn_of_missing(self._latest[hit.id] for hit in hits)
        return [text.around(hit) if (text := self._text_of(hit.id)) else hit for hit in hits]

    @cached_property
    def texts(self) -> dict[str, Text]:
        """The indexed utterances' words, by signature. Only an index on disk keeps any."""
        content = self.folder.read_texts() if self.folder else None
        return concordance.parsed(content) if content else {}

    def _text_of(self, name: str) -> Text | None:
        return self.texts.get(self._latest[name].signature)

    def _in_transcripts(self, query: str) -> list[Hit]:
        """Return the places where a person's transcripts have this text, whole words first."""
        matches = []
        for name, place in sorted(self._latest.items()):
            if (text := self._text_of(name)) and text.source == concordance.TRANSCRIPT:
                origin = self.origin(name)
                for start, end, is_whole in text.occurrences(query):
                    hit = Hit(query, name, round(start - origin, 3), round(end - origin, 3), 1.0)
                    matches.append((not is_whole, hit.located(Path(place.audio), origin)))
        return [hit for _, hit in sorted(matches, key=lambda pair: pair[0])]

    def _timed_words(self, corpus: Corpus) -> dict[str, list[TimedWord]]:
        """Return, by id, the words of those utterances that this kind of index can time itself."""
        return aligned_words(corpus)

    def _update_texts(self, corpus: Corpus, signatures: Mapping[Utterance, str]) -> None:
        """Drop the words of utterances that are gone, and store a corpus's that have changed."""
        if not self.folder:
            return
        live = {place.signature for place in self._latest.values()}
        texts = {signature: text for signature, text in self.texts.items() if signature in live}

        def described(utterance: Utterance) -> tuple[str, str]:
            source = concordance.TRANSCRIPT if utterance.text else concordance.MACHINE
            return source, utterance.text or utterance.draft or ""

        indexed = {u: signature for u, signature in signatures.items() if signature in live}
        changed = [u for u, key in indexed.items() if texts.get(key, ())[:2] != described(u)]
        timed = self._timed_words(Corpus(corpus.path, changed)) if changed else {}
        for utterance in changed:
            source, written = described(utterance)
            texts.pop(indexed[utterance], None)
            if written or utterance.id in timed:
                estimate = concordance.estimated_times(utterance, written, seconds_of(utterance))
                texts[indexed[utterance]] = Text(source, written, timed.get(utterance.id, estimate))
        if texts != self.texts:
            self.folder.replace_texts(concordance.serialized(texts) if texts else None)
            self.texts = texts

    def _clear(self) -> None:
        self._shards: list[S] = []
        self._listed: list[ListedShard] = []
        self._entries: list[PieceLocation] = []
        self._firsts: list[int] = []  # Where each shard's entries begin.
        self._ranks = np.zeros(0, np.int64)  # Of the entries, for ties. A hidden one has -1.
        self._latest: dict[str, PieceLocation] = {}
        self._indexed_at: dict[str, float] = {}

    def _refresh(self) -> None:
        if self.folder:
            with reading(self.folder.path):
                self._follow(self.folder, self.folder.listing())

    def _follow(self, folder: IndexFolder, listing: Listing) -> None:
        """Open the shards of a listing, of which some may be open already."""
        if listing.shards[: len(self._listed)] != self._listed:
            self._clear()
        for listed in listing.shards[len(self._listed) :]:
            paths = folder.paths_of(listed)
            shard, entries = self.SHARD_CLASS.read(paths)
            self.take(shard, entries)
            self._listed.append(listed)
            written = min(path.stat().st_mtime for path in paths.values())
            self._indexed_at |= {entry.id: written for entry in entries}

    @contextmanager
    def _changing(self, must_remove: bool = False) -> Iterator[None]:
        """Lock and refresh the index for a change, and then delete the files that it replaced.

        A `forget` that was interrupted is finished first.
        """
        with self.folder.locked() if self.folder else nullcontext():
            self._refresh()
            vars(self).pop("texts", None)
            if self.folder and (pieces := self.folder.forgetting()):
                self._take_out(pieces)
                self.folder.remove_unlisted()
                if not must_remove:  # What is indexed now may have the same ids.
                    self.folder.end_forgetting()
            yield
            self._after_change()
            left = self.folder.remove_unlisted() if self.folder else []
            if self.folder:
                self.folder.end_forgetting()
        if left and must_remove:
            raise InputError(f"close what has {name_some(left)} open, and delete that by hand")

    def _after_change(self) -> None:
        """Bring what spans several shards up to date."""

    def _before_removal(self, kept: Sequence[tuple[S, list[int]]]) -> None:
        """Drop what is stored outside the shards and was made of pieces other than `kept`."""

    def _in_shards(self, utterances: Sequence[Utterance]) -> list[list[Utterance]]:
        """Divide utterances, in order, into groups of about `SHARD_SECONDS`."""
        groups: list[list[Utterance]] = []
        filled = self.SHARD_SECONDS
        for utterance in utterances:
            if filled >= self.SHARD_SECONDS:
                groups.append([])
                filled = 0.0
            groups[-1].append(utterance)
            filled += seconds_of(utterance)
        return groups

    def _append(self, corpus: Corpus) -> None:
        if not (made := self._shard_of(corpus)):
            return
        shard, pieces = made
        speakers = {u.id: locations.named_speaker(u) for u in corpus.utterances}
        entries = [
            PieceLocation(
                id=utterance.id,
                audio=str(utterance.audio),
                channel=utterance.channel,
                origin=utterance.start,
                start=start,
                seconds=seconds,
                signature=locations.signature_of(utterance),
                source=str(corpus.path),
                speaker=speakers[utterance.id],
            )
            for utterance, start, seconds in pieces
        ]
        if self.folder:
            self.folder.append(shard.files(entries))
            self._refresh()
        else:
            self.take(shard, entries)

    def _rewrite(self, kept: Mapping[str, PieceLocation]) -> None:
        """Keep only these utterances, under the ids, paths and signatures that they now have."""
        shards = self.shards()
        revisions = []  # For each shard, the new locations of the pieces that stay, by number.
        for (_, entries), first in zip(shards, self._firsts, strict=True):
            is_live = (self._ranks[first : first + len(entries)] >= 0).tolist()
            revised = {}
            for number, entry in enumerate(entries):
                if is_live[number] and entry.id in kept:
                    revised[number] = _revised(entry, kept[entry.id])
            revisions.append(revised)
        pairs = list(zip(shards, revisions, strict=True))
        if all(list(revised.values()) == entries for (_, entries), revised in pairs):
            return
        if sum(map(len, revisions)) < len(self._entries):
            self._before_removal([(shard, list(revised)) for (shard, _), revised in pairs])
        if self.folder:
            self.folder.commit(self._rewritten(self.folder, revisions))
            self._refresh()
            return
        self._clear()
        for (shard, _), revised in pairs:
            if revised:
                self.take(shard.part(list(revised)), list(revised.values()))

    def _rewritten(
        self, folder: IndexFolder, revisions: Sequence[Mapping[int, PieceLocation]]
    ) -> Listing:
        """Write each shard that changes again, and return the listing that has those."""
        listing = folder.listing()
        listed = []
        written, inverted = listing.written, listing.inverted
        for number, (shard, entries) in enumerate(self.shards()):
            pieces = list(revisions[number])
            places = list(revisions[number].values())
            if len(places) < len(entries):  # The rows from here on get other numbers.
                inverted = [x for x in inverted if x["shards"][1] <= number]
            if places == entries:
                listed.append(listing.shards[number])
            elif places:
                listed.append(folder.write_shard(written, shard.part(pieces).files(places)))
                written += 1
        return replace(listing, shards=listed, written=written, inverted=inverted)


def _revised(piece: PieceLocation, utterance: PieceLocation) -> PieceLocation:
    return utterance._replace(start=piece.start, seconds=piece.seconds)


def _log_changes(indexed: Mapping[str, PieceLocation], update: locations.Update) -> None:
    moved = [
        name
        for name, place in update.kept.items()
        if (place.id, place.audio) != (name, indexed[name].audio)
    ]
    if moved:
        log.info("followed %d utterance(s) to a new name or place", len(moved))
    if retired := [name for name in indexed if name not in update.kept]:
        log.info("took out what has changed or is no longer given: %s", name_some(retired))


def seconds_of(utterance: Utterance) -> float:
    """Return an utterance's length in seconds. Precomputed features are taken to last 5 s."""
    if utterance.is_precomputed:
        return 5.0
    return utterance.end_within(audio_info(utterance.audio)[1]) - utterance.start


def combined_name(examples: Corpus) -> str:
    """Return the name of the one query that these recordings are examples of."""
    return examples.utterances[0].id if is_listing(examples.path) else examples.path.stem


def usable_queries(corpus: Corpus, make: Callable[[Utterance], T]) -> dict[str, T]:
    """Return `make` of each spoken query, by id. One that cannot be used is skipped and listed."""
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
