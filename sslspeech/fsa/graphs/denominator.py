"""The graphs of lattice-free MMI (Povey and others, 2016): a denominator and its parts."""

import math
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from sslspeech.fsa.graphs.arcs import NO_WORD
from sslspeech.fsa.graphs.phone_graph import SOURCE, SYMBOL, TARGET, PhoneGraph

END = -1  # In place of a symbol, after the last one and before the first.

Arc = tuple[int, int, int, float]  # Source, target, symbol and log-probability.


class PhoneNgram:
    """An unsmoothed n-gram of phones with their places in the word, pauses included.

    It never backs off, so each sequence has one path. That keeps its graph small, and lets a
    transcript's paths carry exactly the scores that they have there.

    Args:
        sequences: The symbols of each aligned utterance; see `context.symbol`.
        order: At least 2.
    """

    def __init__(self, sequences: Iterable[Sequence[int]], order: int) -> None:
        start = (END,) * (order - 1)
        ngrams: Counter[tuple[int, ...]] = Counter()
        for symbols in sequences:
            padded = (*start, *symbols, END)
            ngrams.update(padded[at : at + order] for at in range(len(symbols) + 1))
        totals: Counter[tuple[int, ...]] = Counter()
        for ngram, count in ngrams.items():
            totals[ngram[:-1]] += count
        states = {history: state for state, history in enumerate(sorted(totals))}
        self._finals = np.full(len(states), -np.inf)
        self._steps: dict[tuple[int, int], tuple[int, float]] = {}
        for ngram, count in sorted(ngrams.items()):
            source = states[ngram[:-1]]
            log_probability = math.log(count / totals[ngram[:-1]])
            if ngram[-1] == END:
                self._finals[source] = log_probability
            else:
                self._steps[source, ngram[-1]] = states[ngram[1:]], log_probability

    def graph(self) -> PhoneGraph:
        """Return the graph of all the n-gram's sequences, which is the denominator."""
        steps = self._steps.items()
        arcs = [(source, target, symbol, score) for (source, symbol), (target, score) in steps]
        return _phone_graph(arcs, self._finals)

    def restricted_to(self, transcript: PhoneGraph) -> PhoneGraph:
        """Return the denominator's paths that a transcript allows, which are its numerator."""
        leaving: dict[int, list[list[int]]] = {}
        for source, *arc in transcript.arcs[:, [SOURCE, TARGET, SYMBOL]].tolist():
            leaving.setdefault(source, []).append(arc)
        # A state pairs a history with all the transcript's states that the same phones reach, so
        # that two pronunciations which are alike count once.
        pairs = [(frozenset([0]), 0)]
        numbers = {pairs[0]: 0}
        arcs: list[Arc] = []
        for source, (places, history) in enumerate(pairs):
            reached: dict[int, set[int]] = {}
            for place in places:
                for target, symbol in leaving.get(place, ()):
                    reached.setdefault(symbol, set()).add(target)
            for symbol in sorted(x for x in reached if (history, x) in self._steps):
                following, log_probability = self._steps[history, symbol]
                pair = frozenset(reached[symbol]), following
                if pair not in numbers:
                    numbers[pair] = len(pairs)
                    pairs.append(pair)
                arcs.append((source, numbers[pair], symbol, log_probability))
        may_end = [np.isfinite(transcript.finals[list(places)]).any() for places, _ in pairs]
        finals = np.where(may_end, self._finals[[history for _, history in pairs]], -np.inf)
        return _phone_graph(arcs, finals)


def _phone_graph(arcs: Sequence[Arc], finals: np.ndarray) -> PhoneGraph:
    rows = [(source, target, symbol, NO_WORD, 0) for source, target, symbol, _ in arcs]
    weights = [(log_probability, 0.0) for *_, log_probability in arcs]
    return PhoneGraph(np.array(rows, np.int64).reshape(-1, 5), np.reshape(weights, (-1, 2)), finals)
