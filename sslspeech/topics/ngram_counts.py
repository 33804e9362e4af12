"""Documents as sparse counts of unit n-grams."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from sslspeech.fsa.graphs.arcs import FINAL
from sslspeech.fsa.lattice import factors
from sslspeech.fsa.lattice.word_lattice import Lattice, Word
from sslspeech.runtime.packing import record

MIN_COUNT, MIN_LONG_COUNT = 0.01, 0.05
SHORT = 3  # Longer n-grams are the long-span ones.


@record("Counts")
class Counts(NamedTuple):
    """Packed n-grams in rising order, and how often a document has each."""

    keys: np.ndarray
    values: np.ndarray

    @classmethod
    def summed(cls, parts: Sequence["Counts"]) -> "Counts":
        """Those of a document of several utterances."""
        keys, index = np.unique(np.concatenate([x.keys for x in parts]), return_inverse=True)
        values = np.bincount(index, np.concatenate([x.values for x in parts]), len(keys))
        return cls(keys, values.astype(np.float32))


@dataclass(frozen=True)
class NgramCounter:
    """Counts n-grams of a lattice's `symbols`, of up to `longest` or as many as fit in a key."""

    symbols: Sequence[str]
    longest: int

    @cached_property
    def bits(self) -> int:
        """Per token of a packed n-gram."""
        return len(self.symbols).bit_length()

    @cached_property
    def _ids(self) -> dict[str, int]:
        return {symbol: index for index, symbol in enumerate(self.symbols)}

    def of_lattice(self, lattice: Lattice) -> Counts:
        """Expected counts. Those too small to matter are left out."""
        order = min(self.longest, 63 // self.bits)
        keys, values = factors.expected_counts(lattice.pushed(), order, self.bits, MIN_COUNT)
        kept = (values > MIN_LONG_COUNT) | (factors.lengths_of(keys, self.bits) <= SHORT)
        return Counts(keys[kept], values[kept].astype(np.float32))

    def of_path(self, tokens: Sequence[Word]) -> Counts:
        """Those of one sequence."""
        labels = np.array([*(self._ids[token.text] for token in tokens), FINAL], np.int32)
        states, zeros = np.arange(len(labels) + 1, dtype=np.int32), np.zeros(len(labels))
        path = Lattice(self.symbols, states[:-1], states[1:], labels, zeros, zeros, states)
        return self.of_lattice(path)

    def spelled(self, key: int) -> tuple[str, ...]:
        """An n-gram's tokens."""
        return tuple(self.symbols[label] for label in factors.unpacked(int(key), self.bits))


def count_matrix(documents: Sequence[Counts], keys: np.ndarray) -> csr_matrix:
    """[documents, keys]: the counts of the n-grams `keys`, which are in rising order."""

    def known(document: Counts) -> tuple[np.ndarray, np.ndarray]:
        places = np.searchsorted(keys, document.keys).clip(max=len(keys) - 1)
        found = keys[places] == document.keys
        return places[found], document.values[found]

    # Sized first, and in the types that the SVM takes, so that no second copy is ever held.
    offsets = np.cumsum([0, *(len(known(document)[0]) for document in documents)])
    columns, values = np.empty(offsets[-1], np.int32), np.empty(offsets[-1])
    for document, first, last in zip(documents, offsets, offsets[1:], strict=False):
        columns[first:last], values[first:last] = known(document)
    return csr_matrix((values, columns, offsets), (len(documents), len(keys)))
