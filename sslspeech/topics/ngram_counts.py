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

MIN_COUNT = 0.01  # An n-gram with a smaller expected count in an utterance is left out.
MIN_LONG_COUNT = 0.05  # The same bound for an n-gram that is longer than `SHORT`.
SHORT = 3  # Longer n-grams are the long-span ones.


@record("Counts")
class Counts(NamedTuple):
    """Packed n-grams in rising order, and how often a document has each."""

    keys: np.ndarray
    values: np.ndarray

    @classmethod
    def summed(cls, parts: Sequence["Counts"]) -> "Counts":
        """Return the sum of several counts, such as those of a document's utterances."""
        keys, index = np.unique(np.concatenate([x.keys for x in parts]), return_inverse=True)
        values = np.bincount(index, np.concatenate([x.values for x in parts]), len(keys))
        return cls(keys, values.astype(np.float32))


@dataclass(frozen=True)
class NgramCounter:
    """A counter of n-grams of `symbols`, of up to `longest` tokens or as many as fit in a key."""

    symbols: Sequence[str]
    longest: int

    @cached_property
    def bits(self) -> int:
        """The number of bits for each token of a packed n-gram."""
        return len(self.symbols).bit_length()

    @cached_property
    def _ids(self) -> dict[str, int]:
        return {symbol: index for index, symbol in enumerate(self.symbols)}

    def of_lattice(self, lattice: Lattice) -> Counts:
        """Return the expected n-gram counts of a lattice, without those too small to matter."""
        order = min(self.longest, 63 // self.bits)
        keys, values = factors.expected_counts(lattice.pushed(), order, self.bits, MIN_COUNT)
        kept = (values > MIN_LONG_COUNT) | (factors.lengths_of(keys, self.bits) <= SHORT)
        return Counts(keys[kept], values[kept].astype(np.float32))

    def of_path(self, tokens: Sequence[Word]) -> Counts:
        """Return the n-gram counts of one sequence of tokens."""
        labels = np.array([*(self._ids[token.text] for token in tokens), FINAL], np.int32)
        states = np.arange(len(labels) + 1, dtype=np.int32)
        zeros = np.zeros(len(labels))
        path = Lattice(self.symbols, states[:-1], states[1:], labels, zeros, zeros, states)
        return self.of_lattice(path)

    def spelled(self, key: int) -> tuple[str, ...]:
        """Return the tokens of the n-gram that is packed in `key`."""
        return tuple(self.symbols[label] for label in factors.unpacked(int(key), self.bits))


def count_matrix(documents: Sequence[Counts], keys: np.ndarray) -> csr_matrix:
    """Return [documents, keys]: the counts of the n-grams `keys`, which are in rising order."""

    def known(document: Counts) -> tuple[np.ndarray, np.ndarray]:
        places = np.searchsorted(keys, document.keys).clip(max=len(keys) - 1)
        is_known = keys[places] == document.keys
        return places[is_known], document.values[is_known]

    # Sized first, and in the types that the SVM takes, so that no second copy is ever held.
    offsets = np.cumsum([0, *(len(known(document)[0]) for document in documents)])
    columns, values = np.empty(offsets[-1], np.int32), np.empty(offsets[-1])
    for document, first, last in zip(documents, offsets, offsets[1:], strict=False):
        columns[first:last], values[first:last] = known(document)
    return csr_matrix((values, columns, offsets), (len(documents), len(keys)))
