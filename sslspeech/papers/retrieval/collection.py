"""Recordings and terms to find in them, and the scoring of a search."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sslspeech.data.corpus import Corpus
from sslspeech.evaluation.detection import average_precision, chance_precision
from sslspeech.evaluation.significance import bootstrap_interval
from sslspeech.papers.retrieval.query_sets import Term
from sslspeech.papers.retrieval.scan import Scan, cepstral_frames

Interval = tuple[float, float, float]


class Precision(NamedTuple):
    """Mean average precision in percent: in all the speech, and in that of other speakers only.

    Each is the mean, and then the ends of its 95% interval over words.
    """

    overall: Interval
    across_speakers: Interval | None

    def means(self) -> dict[str, float | None]:
        """Return the two means without their intervals, by field name."""
        return {name: interval and interval[0] for name, interval in self._asdict().items()}


def shown(interval: Interval | None) -> str:
    """Format a mean and its interval for a table's cell, which is empty for None."""
    return "{:.1f} ({:.1f} to {:.1f})".format(*interval) if interval else ""


@dataclass(frozen=True)
class Collection:
    """Audio to search, and terms to find in it."""

    searched: Corpus
    test: Sequence[Term]
    development: Sequence[Term]

    @cached_property
    def _speakers(self) -> dict[str, str]:
        return {u.id: u.speaker for u in self.searched.utterances}

    @property
    def examples(self) -> Corpus:
        """The spoken queries of the test and development terms, as a corpus."""
        return Corpus(self.searched.path, [x.example for x in (*self.test, *self.development)])

    def precision(
        self, terms: Sequence[Term], search: Callable[[Term], Sequence[str]], spoken: bool
    ) -> Precision:
        """Return the means of `precisions` over the terms, with their intervals."""
        overall, across = self.precisions(terms, search, spoken)
        words = np.array([term.word for term in terms])
        known = ~np.isnan(across)
        return Precision(
            bootstrap_interval(overall, words.tolist()),
            bootstrap_interval(across[known], words[known].tolist()) if known.any() else None,
        )

    def precisions(
        self, terms: Sequence[Term], search: Callable[[Term], Sequence[str]], spoken: bool
    ) -> np.ndarray:
        """Return [2, terms]: the average precision in all the speech, and in other speakers'.

        A spoken query's own utterance is left out. The second row is NaN for a written query, and
        for a term that no other speaker says.
        """
        precisions = np.full((2, len(terms)), np.nan)
        for index, term in enumerate(terms):
            left_out = {term.source} if spoken else set()
            speaker = self._speakers[term.source]
            ranked = [name for name in search(term) if name not in left_out]
            precisions[0, index] = average_precision(ranked, term.relevant - left_out)
            if spoken and (others := {x for x in term.relevant if self._speakers[x] != speaker}):
                ranked = [name for name in ranked if self._speakers[name] != speaker]
                precisions[1, index] = average_precision(ranked, others)
        return precisions

    def chance(self) -> float:
        """Return the mean average precision of a random ranking, for the test terms as written."""
        return float(
            np.mean([chance_precision(len(self._speakers), len(x.relevant)) for x in self.test])
        )

    def dtw(self) -> Precision:
        """Return the precision of the baseline, DTW on MFCCs, for the spoken test terms."""
        archive, queries = cepstral_frames(self.searched, self.examples)
        scan = Scan(archive.items())

        def search(term: Term) -> list[str]:
            return [name for name, _ in scan(queries[term.example.id])]

        return self.precision(self.test, search, spoken=True)
