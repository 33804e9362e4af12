"""Finding where sequences of units were said."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from sslspeech.fsa.lattice.word_lattice import Word


class Occurrence(NamedTuple):
    """A stretch of an utterance, in seconds from its start."""

    id: str
    start: float
    end: float


def find_occurrences(
    ngrams: Iterable[tuple[str, ...]], paths: Mapping[str, Sequence[Word]]
) -> dict[tuple[str, ...], list[Occurrence]]:
    """Return every occurrence of each n-gram in the best paths."""
    occurrences: dict[tuple[str, ...], list[Occurrence]] = {ngram: [] for ngram in ngrams}
    lengths = sorted({len(ngram) for ngram in occurrences})
    for name, path in paths.items():
        texts = tuple(token.text for token in path)
        for length in lengths:
            for first in range(len(path) - length + 1):
                if (ngram := texts[first : first + length]) in occurrences:
                    start, end = path[first].start, path[first + length - 1].end
                    occurrences[ngram].append(Occurrence(name, start, end))
    return occurrences
