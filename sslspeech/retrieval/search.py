"""Searching shards: look up candidates, compose the query with them, and rescore by sound."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from sslspeech.errors import InputError
from sslspeech.fsa.engines.interface import Engine
from sslspeech.fsa.lattice import factors
from sslspeech.retrieval import dtw
from sslspeech.retrieval.queries import Query
from sslspeech.retrieval.shards import BITS, ORDER, Shard
from sslspeech.runtime.devices import CPU
from sslspeech.runtime.threads import map_threads

MIN_QUERY_COUNT = 0.003
FACTOR_WEIGHTS = np.array([0, 0.02, 0.3, 1])  # By length.
MIN_LATTICE_SCORE = -10.0


@dataclass(frozen=True)
class SearchOptions:
    """How to search. `edits=0, rescore=False, normalize=False, sharpness=1` is the paper's way.

    Attributes:
        width: How far a query is expanded: a spoken one's lattice beam, or the least similarity
            of an IPA phone's alternatives, negated. None takes the default for its kind.
        edits: The weight of a wrong, a missing or an added token in a match.
        sharpness: An IPA phone's alternative weighs its similarity ratio to this power.
        normalize: Divide the log of the expected count by the query's length.
        rescore: Rank the hits by their sound too.
        trust: With `rescore`, the weight of the lattice's score beside that of the sound. None
            takes the default for the query and the model.
        candidates: How many pieces the table, and with `rescore` the sketch, pass on to be scored.
    """

    width: float | None = None
    edits: float = 0.005
    sharpness: float = 20.0
    normalize: bool = True
    rescore: bool = True
    trust: float | None = None
    candidates: int = 200

    def __post_init__(self) -> None:
        if not (
            (self.width or 0) >= 0
            and 0 <= self.edits < 1
            and self.sharpness >= 0
            and 0 <= (self.trust or 0) < np.inf
            and self.candidates >= 1
        ):
            raise InputError(
                "a search needs width, sharpness and trust from 0, edits in [0, 1), "
                "and candidates from 1"
            )


class Match(NamedTuple):
    """A match in a piece, by the piece's number over all shards and in seconds from its start."""

    piece: int
    start: float
    end: float
    score: float


@dataclass(frozen=True)
class Searcher:
    """A search over several shards, in parallel.

    Attributes:
        ranks: For each piece over all shards, its place when scores are equal; -1 leaves it out.
        frame_rate: Of the shards' frames.
    """

    shards: Sequence[Shard]
    ranks: np.ndarray
    frame_rate: float
    engine: Engine
    device: torch.device = CPU

    def __call__(self, examples: Sequence[Query], options: SearchOptions) -> list[Match]:
        """Return a query's matches, best first.

        Several examples of the query give the mean of their scores, and the best one's times.
        """
        first_pass = [np.sum([self._factor_scores(query) for query in examples], 0)]
        if options.rescore and (sounds := [x.frames for x in examples if x.frames is not None]):
            first_pass.append(np.sum([self._sketch_scores(frames) for frames in sounds], 0))
        # Each clue's best, in turn. Rounding keeps the order from depending on the shards.
        rankings = [np.lexsort((self.ranks, -clue.round(5))) for clue in first_pass]
        orders = np.stack(rankings, 1).ravel()
        orders = orders[self.ranks[orders] >= 0][: len(first_pass) * options.candidates]
        chosen = np.sort(list(dict.fromkeys(orders.tolist()))[: options.candidates])
        firsts = np.cumsum([0, *map(len, self.shards)])
        parts = np.split(chosen, np.searchsorted(chosen, firsts[1:-1]))

        def score(index: int) -> np.ndarray:
            pieces = parts[index] - firsts[index]
            return np.stack(
                [self._scored(self.shards[index], pieces, x, options) for x in examples]
            )

        # [examples, chosen pieces, 3]: the score, the start and the end.
        results = np.concatenate(map_threads(score, range(len(self.shards))), 1)
        scores = results[:, :, 0]
        best = results[scores.argmax(0), np.arange(len(chosen))]
        # An example that does not match counts as its worst match does.
        matched = np.isfinite(scores)
        worst = np.where(matched, scores, np.inf).min(1, keepdims=True, initial=0.0)
        scores = np.where(matched, scores, worst).mean(0)
        ranked = (i for i in np.lexsort((self.ranks[chosen], -scores)) if matched[:, i].any())
        return [
            Match(int(chosen[i]), float(best[i, 1]), float(best[i, 2]), float(scores[i]))
            for i in ranked
        ]

    def _factor_scores(self, query: Query) -> np.ndarray:
        keys, counts = factors.expected_counts(query.outline, ORDER, BITS, MIN_QUERY_COUNT)
        weights = np.sqrt(counts.clip(max=1)) * FACTOR_WEIGHTS[factors.lengths_of(keys, BITS)]
        return np.concatenate(
            map_threads(lambda shard: shard.factor_scores(keys, weights), self.shards)
        )

    def _sketch_scores(self, frames: np.ndarray) -> np.ndarray:
        coarse = dtw.sketch(frames)
        return np.concatenate(
            map_threads(lambda shard: shard.sketch_scores(coarse, self.device), self.shards)
        )

    def _scored(
        self, shard: Shard, pieces: np.ndarray, query: Query, options: SearchOptions
    ) -> np.ndarray:
        """Return [pieces, 3]: the score, the start and the end of the query's match in each."""
        results = self.engine.matches(shard.lattices, pieces, query.pattern, self.device)
        with np.errstate(divide="ignore"):
            results[:, 0] = np.log(results[:, 0]) / (
                max(1, query.length) if options.normalize else 1
            )
        if not options.rescore or query.frames is None:
            return results
        trust = query.trust if options.trust is None else options.trust
        similarity, first, last = shard.frames.best_matches(query.frames, pieces, self.device).T
        results[:, 0] = similarity + trust * results[:, 0].clip(min=MIN_LATTICE_SCORE)
        times = np.stack([first, last + 1], 1) / self.frame_rate
        results[similarity > -1, 1:] = times[similarity > -1]
        return results
