"""Which phone and state each frame of an utterance is in."""

import zlib
from collections.abc import Iterator, Mapping, MutableMapping
from dataclasses import dataclass, field

import numpy as np

from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.fsa.graphs.context import ContextTree, windows_of
from sslspeech.runtime.packing import record

WINDOW_BITS = -9  # zlib's smallest window, and no header.


@record("Alignment")
@dataclass(frozen=True, eq=False)
class Alignment:
    """An utterance's N phones, with the frames that each spends in each of its states.

    It names no tied state, so any model of these phones can use it.

    Attributes:
        symbols: [N], each phone with its place in the word.
        durations: [N, most states], the frames in each of its states.
        words: [N], the graph's label of the word that the phone ends, or `NO_WORD`.
    """

    symbols: np.ndarray
    durations: np.ndarray
    words: np.ndarray

    @classmethod
    def of_path(cls, graph: HmmGraph, arcs: np.ndarray, max_states: int) -> "Alignment":
        """Return the alignment of a path through `graph`, given the arc it takes at each frame."""
        positions = graph.positions[arcs]
        begins = (positions == 0) & (graph.fsa.labels[arcs] & 1 == 1)
        firsts = np.flatnonzero(begins)
        cells = (begins.cumsum() - 1) * max_states + positions
        durations = np.bincount(cells, minlength=len(firsts) * max_states).astype(np.int32)
        lasts = np.append(firsts[1:], len(arcs)) - 1
        symbols = graph.symbols[arcs[firsts]]
        words = graph.words[arcs[lasts]]
        return cls(symbols, durations.reshape(-1, max_states), words)

    @property
    def edges(self) -> np.ndarray:
        """The frame at which each phone starts, and then the number of frames, [N + 1]."""
        return np.concatenate([[0], self.durations.sum(1).cumsum()])

    def labels(self, tree: ContextTree) -> np.ndarray:
        """Return each frame's label: twice its tied state in `tree`, plus 1 if it enters it."""
        durations = self.durations.ravel()
        pdfs = tree.lookup(windows_of(self.symbols, tree.width)).ravel()
        labels = np.repeat(2 * pdfs, durations)
        first_frames = durations.cumsum() - durations
        labels[first_frames[durations > 0]] += 1
        return labels


@record("Alignments")
@dataclass(eq=False)
class Alignments(MutableMapping[str, Alignment]):
    """Alignments by utterance id, each compressed to a few bytes a phone."""

    compressed: dict[str, bytes] = field(default_factory=dict)

    @classmethod
    def of(cls, alignments: Mapping[str, Alignment]) -> "Alignments":
        """Return a compressed copy of any mapping of alignments."""
        if isinstance(alignments, cls):
            return cls(dict(alignments.compressed))
        copy = cls()
        copy.update(alignments)
        return copy

    def __setitem__(self, name: str, alignment: Alignment) -> None:
        symbols, durations, words = alignment.symbols, alignment.durations, alignment.words
        header = [len(symbols), symbols.itemsize, durations.itemsize, words.itemsize]
        values = np.concatenate([header, symbols, words, durations.T.ravel()]).astype("<i4")
        planes = values.view(np.uint8).reshape(-1, 4).T  # The high bytes are nearly all zero.
        compressor = zlib.compressobj(1, wbits=WINDOW_BITS, memLevel=2)
        self.compressed[name] = compressor.compress(planes.tobytes()) + compressor.flush()

    def __getitem__(self, name: str) -> Alignment:
        planes = np.frombuffer(zlib.decompress(self.compressed[name], WINDOW_BITS), np.uint8)
        values = planes.reshape(4, -1).T.copy().view("<i4").ravel()
        count, *sizes = values[:4].tolist()
        rows = values[4:].reshape(-1, count)
        symbols, words, durations = rows[0], rows[1], rows[2:].T
        parts = zip((symbols, durations, words), sizes, strict=True)
        return Alignment(*(part.astype(f"i{size}", "C") for part, size in parts))

    def __delitem__(self, name: str) -> None:
        del self.compressed[name]

    def __contains__(self, name: object) -> bool:
        return name in self.compressed

    def __iter__(self) -> Iterator[str]:
        return iter(self.compressed)

    def __len__(self) -> int:
        return len(self.compressed)
