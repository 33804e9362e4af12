"""An index of an encoder's frames, which takes spoken queries and needs no trained model."""

import heapq
import logging
from collections.abc import Iterator, Sequence
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.in_memory import CorpusSource
from sslspeech.data.readers import read_speech
from sslspeech.errors import InputError
from sslspeech.features.encoders.front_end import Encoded, EncoderFrontEnd
from sslspeech.features.encoders.pretrained import load_encoder
from sslspeech.retrieval import dtw
from sslspeech.retrieval.catalog import (
    Catalog,
    PieceSpan,
    combined_name,
    seconds_of,
    usable_queries,
)
from sslspeech.retrieval.concordance import TRANSCRIPT
from sslspeech.retrieval.dtw import FRAME_SCALE
from sslspeech.retrieval.encoder_index import windows
from sslspeech.retrieval.encoder_index.embedding import (
    FRAME_RATE,
    Embedding,
    require_long_enough,
)
from sslspeech.retrieval.encoder_index.shards import FrameShard, Match
from sslspeech.retrieval.encoder_index.windows import VOTE_FRAMES, WindowIndex
from sslspeech.retrieval.hits import Hit
from sslspeech.retrieval.index_folder import IndexFolder, Listing
from sslspeech.retrieval.locations import PieceLocation
from sslspeech.runtime.files import PathLike
from sslspeech.runtime.threads import map_threads, one_blas_thread

log = logging.getLogger(__name__)

WHISPER = "openai/whisper-base"  # The default encoder.
DEPTHS = (1 / 2, 5 / 6)  # The layers that are used, as shares of the encoder's depth.
SIMILARITY_DIGITS = 5  # Matches that agree to so many are tied.


class EncoderIndex(Catalog[FrameShard]):
    """A searchable index of a pretrained encoder's frames, which needs no trained model.

    `sslspeech index whisper` makes one, and `sslspeech.load` returns one for its folder.
    """

    SHARD_SECONDS = 7200.0
    SHARD_CLASS = FrameShard

    def __init__(self, embedding: Embedding, folder: IndexFolder | None = None) -> None:
        self.embedding = embedding
        self._inverted: list[WindowIndex] = []
        super().__init__(folder)

    @classmethod
    def create(
        cls,
        path: CorpusSource,
        index_dir: PathLike,
        model: str = WHISPER,
        device: torch.device | str = "cpu",
        **options: Any,
    ) -> "EncoderIndex":
        """Index a corpus in `index_dir`, or add it to the index that is there.

        Args:
            path: The corpus, as a path or as a list of paths, `AudioUtterance`s or cuts.
            index_dir: The index's folder.
            model: The name or folder of a pretrained encoder.
            device: Where to run the encoder and DTW, such as `cpu` or `cuda`.
            options: How to read the corpus, such as `tier` or `channel`, as for a `Recognizer`.

        Returns:
            The index, with the corpus in it.

        Raises:
            InputError: The corpus has no usable audio, the encoder cannot be loaded, or `index_dir`
                holds something other than an index that was made with `model`.
        """
        corpus = read_speech(path, **options)
        folder = IndexFolder(Path(index_dir))
        sample: dict[Utterance, Encoded] = {}
        if not folder.exists():
            encoder = load_encoder(model, depths=DEPTHS)
            encoder.device = torch.device(device)
            sample = dict(EncoderFrontEnd(encoder, writes_cache=False).sample(corpus))
            folder.create(Embedding.fitted(encoder, sample).stored(), lambda own: own)
        stored = folder.model()
        if (
            stored.kind != Embedding.KIND
            or stored.settings["front_end"]["encoder"]["model"] != model
        ):
            raise InputError(f"{index_dir} was made with a different model; choose another folder")
        index = cls(Embedding.from_stored(stored), folder).to(device)
        index.embedding.front_end.at_hand.update(sample)
        log.info("indexed %d new utterance(s)", index.add_corpus(corpus))
        index.embedding.front_end.at_hand.clear()
        return index

    @classmethod
    def open(cls, path: PathLike) -> "EncoderIndex":
        """Open the index at `path`. Its shards stay on disk until a search reads a part of them."""
        folder = IndexFolder(Path(path))
        return cls(Embedding.from_stored(folder.model()), folder)

    def to(self, device: torch.device | str = "cpu", engine: str = "auto") -> "EncoderIndex":
        """Choose the device on which the encoder and DTW run.

        Args:
            device: A torch device, such as `cpu` or `cuda`.
            engine: Has no effect, since this kind of index has no lattices.

        Returns:
            This index.
        """
        self.embedding.front_end.encoder.device = torch.device(device)
        return self

    @one_blas_thread()
    def search(
        self,
        audio: CorpusSource | None = None,
        top: int = 10,
        combine: bool = False,
        like: str | None = None,
        candidates: int | None = None,
        text: str | None = None,
    ) -> list[Hit]:
        """Find where a query is said. Give exactly one of `audio`, `like` and `text`.

        Args:
            audio: The path of a spoken query, or of a folder or any corpus of them.
            top: The most hits to return for each query.
            combine: Take the spoken queries as examples of one query.
            like: `ID:START-END`, a stretch of an indexed recording to use as the query.
            candidates: How many places are matched exactly, or `top` if that is more. By default
                their number grows with the audio.
            text: A word or part of one, to find in the transcripts.

        Returns:
            The hits of each query in turn, best first, with times from the start of the recording.
            A score says by how many standard deviations a match is better than unrelated speech.
            A hit of `text` scores 1.

        Raises:
            InputError: Not exactly one kind of query is given, `top` or `candidates` is below 1,
                the query cannot be used, or `text` is given to an index without transcripts.
        """
        if [audio, like, text].count(None) != 2 or top < 1:
            raise InputError("a search takes either audio or like, or text, and a top from 1")
        if text is not None:
            if not any(words.source == TRANSCRIPT for words in self.texts.values()):
                raise InputError("--text needs an index that a recognizer made, or transcripts")
            return self._checked(self._in_transcripts(text)[:top])
        if candidates is not None and candidates < 1:
            raise InputError(f"candidates must be at least 1, not {candidates}")
        if like is not None:
            return self._checked(self.ranked(like, self._stored_rows(like), top, candidates))
        assert audio is not None
        corpus = read_speech(audio)
        queries = usable_queries(corpus, self.embedding.of_cut)
        if combine:
            queries = {combined_name(corpus): _averaged(list(queries.values()))}
        ranked = (self.ranked(name, rows, top, candidates) for name, rows in queries.items())
        return self._checked([hit for hits in ranked for hit in hits])

    def ranked(
        self, name: str, query: np.ndarray, top: int, candidates: int | None = None
    ) -> list[Hit]:
        """Return the `top` hits of a query's rows, best first, under the query's `name`."""
        if not self._shards:
            return []
        firsts = np.cumsum([0, *(len(shard.offsets) - 1 for shard in self._shards)])
        hours = sum(len(shard.rows) for shard in self._shards) / FRAME_RATE / 3600
        starts = self._candidates(query, max(top, candidates or windows.enough_candidates(hours)))
        device = self.embedding.front_end.encoder.device

        def matches(number: int) -> Iterator[tuple[Match, PieceLocation]]:
            live = self._ranks[firsts[number] : firsts[number + 1]] >= 0
            in_shard = self._shards[number].matches(query, starts[number], live, device)
            return ((match, self._entries[firsts[number] + match.utterance]) for match in in_shard)

        by_shard = map_threads(matches, range(len(self._shards)))
        merged = heapq.merge(*by_shard, key=lambda pair: -pair[0].similarity)
        best = list(islice(merged, top))
        least = best[-1][0].similarity - 10**-SIMILARITY_DIGITS if best else 0
        best += takewhile(lambda pair: pair[0].similarity >= least, merged)  # Ids settle ties.

        def rank(pair: tuple[Match, PieceLocation]) -> tuple[float, str, int]:
            match, place = pair
            return -round(match.similarity, SIMILARITY_DIGITS), place.id, match.first

        best.sort(key=rank)
        center, spread = self.embedding.score_scale(query)
        hits = []
        for match, place in best[:top]:
            start, end = match.first / FRAME_RATE, match.last / FRAME_RATE
            hits.append(self._hit(name, place, start, end, (match.similarity - center) / spread))
        return hits

    def origin(self, name: str) -> float:
        return 0.0

    def _candidates(self, query: np.ndarray, count: int) -> list[np.ndarray | None]:
        """Return, for each shard, the rows near which to look, or None to look everywhere."""
        starts: list[np.ndarray | None] = [None] * len(self._shards)
        if self._inverted:
            rows = windows.candidates(self._inverted, query, count)
            firsts = np.cumsum([0, *(len(shard.rows) for shard in self._shards)])
            reach = np.array([-VOTE_FRAMES, VOTE_FRAMES])  # A vote may fall just outside its shard.
            for number in range(self._inverted[-1].shards.stop):
                low, high = rows.searchsorted(firsts[number : number + 2] + reach)
                starts[number] = rows[low:high] - firsts[number]
        return starts

    def _stored_rows(self, like: str) -> np.ndarray:
        """Return the indexed rows of the stretch that `ID:START-END` names."""
        stretch = self.stretch(like)
        number = next(i for i, x in enumerate(self._entries) if x is self._latest[stretch.id])
        start = self._entries[number].start
        for shard in self._shards:
            if number < len(shard.offsets) - 1:
                break
            number -= len(shard.offsets) - 1
        rows = shard.rows_of(number)
        first, last = (round((t - start) * FRAME_RATE) for t in (stretch.start, stretch.end or 0))
        require_long_enough(last - first, like)
        return np.asarray(rows[first:last] / FRAME_SCALE, np.float32)

    def _shard_of(self, corpus: Corpus) -> tuple[FrameShard, list[PieceSpan]] | None:
        parts, spans = [], []
        for utterance, rows in zip(
            corpus.utterances, self.embedding(corpus.utterances), strict=True
        ):
            if isinstance(rows, InputError):
                corpus.skip(utterance.id, rows)
            else:
                parts.append(rows)
                spans.append((utterance, utterance.start, seconds_of(utterance)))
        return (FrameShard.of(parts), spans) if parts else None

    def _follow(self, folder: IndexFolder, listing: Listing) -> None:
        super()._follow(folder, listing)
        self._inverted = [
            WindowIndex.read(folder.path_of(x["file"], x["size"]), range(*x["shards"]))
            for x in listing.inverted
        ]

    def _before_removal(self, kept: Sequence[tuple[FrameShard, list[int]]]) -> None:
        self._inverted = []
        self._draw_cohort([shard.rows_of(number) for shard, numbers in kept for number in numbers])

    def _after_change(self) -> None:
        rows = [shard.rows for shard in self._shards]
        if rows and not len(self.embedding.cohort):  # All of its first audio was taken out.
            self._draw_cohort(rows)
        indexed = [inverted.shards for inverted in self._inverted]
        sizes = [len(shard_rows) for shard_rows in rows]
        if shards := windows.shards_to_index(indexed, sizes):
            made = WindowIndex.of(rows, shards)
            self._inverted = [*(x for x in self._inverted if x.shards[0] not in shards), made]
            if self.folder:
                self.folder.replace_inverted(shards, made.serialized())

    def _draw_cohort(self, utterances: Sequence[np.ndarray]) -> None:
        self.embedding = self.embedding.with_cohort_from(utterances)
        if self.folder:
            self.folder.replace_model(self.embedding.stored())


def _averaged(examples: Sequence[np.ndarray]) -> np.ndarray:
    """Return the example of median length, with each row averaged with the others' nearest."""
    template = sorted(examples, key=len)[len(examples) // 2]
    places = np.linspace(0, 1, len(template))[:, None]
    total = np.zeros_like(template)
    for rows in examples:
        distances = np.abs(places - np.linspace(0, 1, len(rows)))
        penalties = np.where(distances > 0.2, 2, 0)  # They rule out rows far from the same place.
        total += rows[(template @ rows.T - penalties).argmax(1)]
    return dtw.unit_rows(total)
