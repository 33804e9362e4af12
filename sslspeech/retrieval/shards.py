"""A shard of an index: the factor transducer of some utterances (Allauzen and others, 2004).

Determinizing every factor of a wide lattice blows up, so the transducer is bounded. Up to
`ORDER` tokens it is deterministic and minimal in the log semiring: a sorted table from each
factor to its expected count in each utterance. For longer factors it keeps the pushed lattices,
which are composed with a query when the table has made them candidates.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np

from sslspeech.fsa import factors
from sslspeech.fsa.composition import PushedLattices
from sslspeech.fsa.factors import Pushed
from sslspeech.fsa.graph import arc_offsets

ORDER, BITS = 3, 10
LEAST_COUNT = 0.02  # The table leaves out less.
FRAME_SCALE = 127


class Piece(NamedTuple):
    """An utterance, or a part of a long one, ready to be indexed."""

    lattice: Pushed
    times: np.ndarray
    frames: np.ndarray


class Table(NamedTuple):
    """Factor `keys[k]` has the postings from `offsets[k]` up to `offsets[k + 1]`."""

    keys: np.ndarray
    offsets: np.ndarray
    pieces: np.ndarray
    counts: np.ndarray


@dataclass(frozen=True, eq=False)
class Shard:
    """The table, the lattices, and for rescoring the frames: unit rows in int8, piece by piece.

    `basis` made those frames. It is kept so that no other machine has to arrive at the same one.
    """

    table: Table
    lattices: PushedLattices
    frames: np.ndarray
    frame_offsets: np.ndarray
    basis: np.ndarray

    @classmethod
    def of(cls, pieces: Sequence[Piece], basis: np.ndarray) -> "Shard":
        """Index them."""
        found = [factors.expected_counts(x.lattice, ORDER, BITS, LEAST_COUNT) for x in pieces]
        keys, counts = map(np.concatenate, zip(*found, strict=True))
        owners = np.repeat(np.arange(len(pieces), dtype=np.int32), [len(own) for own, _ in found])
        distinct, index = np.unique(keys, return_inverse=True)
        order = index.argsort(kind="stable")
        return cls(
            Table(
                distinct,
                arc_offsets(index[order], len(distinct)),
                owners[order],
                counts[order].astype(np.float32),
            ),
            PushedLattices.of([x.lattice for x in pieces], [x.times for x in pieces]),
            np.concatenate([np.rint(FRAME_SCALE * x.frames).astype(np.int8) for x in pieces]),
            np.cumsum([0, *(len(x.frames) for x in pieces)]),
            basis,
        )

    def __len__(self) -> int:
        return len(self.frame_offsets) - 1

    def frames_of(self, piece: int, first: int, last: int) -> np.ndarray:
        """A stretch of a piece's frames, as unit rows."""
        own = self.frames[self.frame_offsets[piece] : self.frame_offsets[piece + 1]]
        return own[first:last] * np.float32(1 / FRAME_SCALE)

    def evidence(self, keys: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """For each piece, the sum of each factor's weight times the root of its count up to 1."""
        return _evidence(self.table, keys, weights, len(self))

    def arrays(self) -> dict[str, np.ndarray]:
        """All of it, by name."""
        named = {f"table.{key}": value for key, value in self.table._asdict().items()}
        named |= {f"arcs.{key}": value for key, value in self.lattices.arcs._asdict().items()}
        named |= {"firsts": self.lattices.firsts, "times": self.lattices.times}
        return {
            **named,
            "frames": self.frames,
            "frame_offsets": self.frame_offsets,
            "basis": self.basis,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Shard":
        """The inverse of `arrays`."""
        arcs = Pushed(*(arrays[f"arcs.{key}"] for key in Pushed._fields))
        return cls(
            Table(*(arrays[f"table.{key}"] for key in Table._fields)),
            PushedLattices(arcs, arrays["firsts"], arrays["times"]),
            arrays["frames"],
            arrays["frame_offsets"],
            arrays["basis"],
        )


@numba.njit(cache=True, nogil=True)
def _evidence(table: Table, keys: np.ndarray, weights: np.ndarray, pieces: int) -> np.ndarray:
    totals = np.zeros(pieces)
    for n, k in enumerate(np.searchsorted(table.keys, keys)):
        if k < len(table.keys) and table.keys[k] == keys[n]:
            for p in range(table.offsets[k], table.offsets[k + 1]):
                totals[table.pieces[p]] += weights[n] * np.sqrt(min(1.0, table.counts[p]))
    return totals
