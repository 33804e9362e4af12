"""A searchable collection of recordings."""

import logging
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sslspeech.data.corpus import Corpus
from sslspeech.data.in_memory import CorpusSource
from sslspeech.data.readers import read_speech
from sslspeech.errors import InputError
from sslspeech.recognition.model import Recognizer
from sslspeech.retrieval.catalog import Catalog, PieceSpan, combined_name, usable_queries
from sslspeech.retrieval.concordance import TRANSCRIPT, TimedWord
from sslspeech.retrieval.dtw import unit_rows
from sslspeech.retrieval.hits import Hit
from sslspeech.retrieval.index_decoder import (
    FRAME_STEP,
    IndexDecoder,
    posterior_basis,
)
from sslspeech.retrieval.index_folder import IndexFolder
from sslspeech.retrieval.queries import Query
from sslspeech.retrieval.query_input import spoken_query, text_query, written_query
from sslspeech.retrieval.search import Searcher, SearchOptions
from sslspeech.retrieval.shards import Piece, Shard
from sslspeech.runtime.files import PathLike
from sslspeech.runtime.progress import quiet
from sslspeech.runtime.threads import one_blas_thread

log = logging.getLogger(__name__)


class Index(Catalog[Shard]):
    """A searchable index of phone lattices, made with a recognizer.

    `Recognizer.index` returns one, and so does `sslspeech.load` for an index's folder.
    """

    SHARD_SECONDS = 1800.0
    SHARD_CLASS = Shard

    def __init__(self, recognizer: Recognizer, folder: IndexFolder | None = None) -> None:
        self.recognizer = recognizer.for_search or recognizer
        super().__init__(folder)

    @classmethod
    def open(cls, path: PathLike) -> "Index":
        """Open the index at `path`. Its shards stay on disk until a search reads a part of them."""
        folder = IndexFolder(Path(path))
        return cls(Recognizer.from_stored(folder.model()), folder)

    @classmethod
    def extend(cls, recognizer: Recognizer, corpus: Corpus, path: Path) -> "Index":
        """Add a corpus to the index at `path`, which is made if it is not there."""
        folder = IndexFolder(path)
        folder.create(recognizer.stored(), lambda own: Recognizer.from_stored(own).stored())
        index = cls(recognizer, folder)
        log.info("indexed %d new utterance(s)", index.add_corpus(corpus))
        return index

    def to(self, device: torch.device | str = "cpu", engine: str = "auto") -> "Index":
        """Move the index's recognizer to a device, and choose its engine.

        Args:
            device: Where to decode and to search, such as `cpu` or `cuda`.
            engine: `k2`, `builtin` or `auto`, as for `Recognizer.to`.

        Returns:
            This index.

        Raises:
            InputError: The engine is unknown, or is `k2` and cannot run on that device.
        """
        self.recognizer.to(device, engine)
        vars(self).pop("decoder", None)
        return self

    @cached_property
    def decoder(self) -> IndexDecoder:
        """The decoder that both the indexed audio and the spoken queries go through."""
        basis = self._shards[0].basis if self._shards else posterior_basis(self.recognizer)
        return IndexDecoder(self.recognizer, basis)

    def origin(self, name: str) -> float:
        return self._latest[name].origin

    def _shard_of(self, corpus: Corpus) -> tuple[Shard, list[PieceSpan]] | None:
        try:
            decoded = list(self.decoder(corpus))
        except InputError:
            if any(utterance.id not in corpus.skipped for utterance in corpus.utterances):
                raise
            return None
        pieces = [Piece(x.lattice.pushed(), x.lattice.times, x.frames) for x in decoded]
        spans = [(x.whole, x.piece.start, float(x.lattice.times[-1])) for x in decoded]
        return Shard.of(pieces, self.decoder.basis), spans

    @one_blas_thread()
    def search(
        self,
        audio: CorpusSource | None = None,
        phones: str | None = None,
        top: int = 10,
        combine: bool = False,
        like: str | None = None,
        text: str | None = None,
        **options: Any,
    ) -> list[Hit]:
        """Find where a query is said. Give exactly one of `audio`, `phones`, `like` and `text`.

        Args:
            audio: The path of a spoken query, or of a folder or any corpus of them.
            phones: A query in IPA, or in the model's own phones with spaces between.
            top: The most hits to return for each query.
            combine: Take the spoken queries as examples of one query.
            like: `ID:START-END`, a stretch of an indexed utterance to use as the query.
            text: A word or part of one, to find in transcripts, and in other speech if the model
                has a lexicon or knows letters.
            options: `width`, `edits`, `sharpness`, `normalize`, `rescore`, `trust`, `candidates`.

        Returns:
            The hits of each query in turn, best first, with times from the start of the utterance.

        Raises:
            InputError: Not exactly one kind of query is given, `top` or an option is out of range,
                or the query cannot be used.
        """
        if [audio, phones, like, text].count(None) != 3 or top < 1:
            raise InputError("a search takes one of audio, phones, like and text, and a top from 1")
        settings = SearchOptions(**options)
        settings = replace(settings, candidates=max(top, settings.candidates))
        if text is not None:
            return self._checked(self._written_and_spoken(text, top, settings))
        if phones is not None:
            groups = {phones: [written_query(self.decoder, phones, settings)]}
        elif like is not None:
            groups = {like: [self._in_context(like, settings)]}
        else:
            assert audio is not None
            spoken = read_speech(audio)
            queries = dict(self._spoken(spoken, settings))
            groups = {name: [query] for name, query in queries.items()}
            if combine:
                groups = {combined_name(spoken): list(queries.values())}
        ranked = (self.ranked(name, examples, settings)[:top] for name, examples in groups.items())
        return self._checked([hit for hits in ranked for hit in hits])

    def _written_and_spoken(self, text: str, top: int, options: SearchOptions) -> list[Hit]:
        """Return the hits in transcripts, and then in other speech. Each kind may take half.

        Text that no transcript has may be spelled otherwise there, so it is looked for everywhere.
        """
        written = self._in_transcripts(text)
        texts = {name: self._text_of(name) for name in self.ids}
        transcribed = {
            name for name, words in texts.items() if words and words.source == TRANSCRIPT
        }
        try:
            query = text_query(self.decoder, text, options)
        except InputError as error:
            if not written:
                raise
            log.warning("only the transcripts were searched: %s", error)
            return written[:top]
        spoken = self.ranked(text, [query], options, left_out=transcribed if written else ())
        written = written[: top - min(len(spoken), top // 2)]
        return [*written, *spoken][:top]

    def _timed_words(self, corpus: Corpus) -> dict[str, list[TimedWord]]:
        """Align the transcripts, and recognize the rest, if the model has the language's words."""
        model = self.recognizer
        timed = {}
        if model.unit != "words" or model.members:
            return super()._timed_words(corpus)
        with suppress(InputError), quiet("sslspeech.data.corpus"):  # Times are estimated instead.
            features = model.pipeline.per_utterance(corpus)
            transcribed = features.subset([u for u in features.utterances if u.text])
            for name, aligned in model.align_features(transcribed).items():
                timed[name] = aligned.written
            others = [u for u in features.utterances if not (u.text or u.draft)]
            if others:
                for utterance, lattice in model.decode(features.subset(others)):
                    words = lattice.best_path()
                    timed[utterance.id] = [word.shifted(utterance.start) for word in words]
        return {
            name: [(x.text, round(x.start, 3), round(x.end, 3)) for x in words]
            for name, words in timed.items()
        }

    def ranked(
        self,
        name: str,
        examples: Sequence[Query],
        options: SearchOptions,
        left_out: Collection[str] = (),
    ) -> list[Hit]:
        """Return every hit of one query, except in the utterances that are `left_out`."""
        if not self._shards:
            return []
        rate = self.recognizer.pipeline.front_end.frame_rate / FRAME_STEP
        engine = self.recognizer.engine
        device = self.recognizer.acoustic.hmm.device
        ranks = self._ranks
        if left_out:
            ranks = np.where([entry.id in left_out for entry in self._entries], -1, ranks)
        if (ranks < 0).all():
            return []
        search = Searcher(self._shards, ranks, rate, engine, device)
        matches = search(examples, options)
        return [self._hit(name, self._entries[x.piece], x.start, x.end, x.score) for x in matches]

    def _in_context(self, like: str, options: SearchOptions) -> Query:
        """Return the query for a stretch of an indexed utterance.

        Its lattice is decoded from the stretch alone, and its frames are the stored ones.
        """
        stretch = self.stretch(like)
        ((_, query),) = self._spoken(Corpus(stretch.audio, [stretch]), options)
        rate = self.recognizer.pipeline.front_end.frame_rate / FRAME_STEP
        rows = []
        pieces = ((shard.frames, index) for shard in self._shards for index in range(len(shard)))
        for entry, rank, (frames, index) in zip(self._entries, self._ranks, pieces, strict=True):
            if entry.id == stretch.id and rank >= 0:
                first = max(0, round((stretch.start - entry.start) * rate))
                last = max(0, round(((stretch.end or 0) - entry.start) * rate))
                piece_rows = frames.values[frames.offsets[index] : frames.offsets[index + 1]]
                rows.append(piece_rows[first:last])
        return query._replace(frames=unit_rows(np.concatenate(rows)))

    def _spoken(self, corpus: Corpus, options: SearchOptions) -> Iterator[tuple[str, Query]]:
        usable = list(usable_queries(corpus, lambda utterance: utterance).values())
        queries = {}
        for decoded in self.decoder(replace(corpus, utterances=usable)):
            with corpus.skipping(decoded.whole.id):
                queries[decoded.whole.id] = spoken_query(self.decoder, decoded, options)
        if not queries:
            raise corpus.nothing_usable("query")
        return ((u.id, queries[u.id]) for u in usable if u.id in queries)
