"""A shard of an index: the factor transducer of some utterances (Allauzen and others, 2004).

Determinizing every factor of a wide lattice blows up, so the transducer is bounded. Up to
`ORDER` tokens it is deterministic and minimal in the log semiring: a sorted table from each
factor to its expected count in each utterance. For longer factors it keeps the pushed lattices,
which are composed with a query when the table has made them candidates.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import safetensors.numpy
import safetensors.torch
import torch

from sslspeech.fsa.graphs.arcs import arc_offsets
from sslspeech.fsa.lattice import factors
from sslspeech.fsa.lattice.composition import PushedLattices
from sslspeech.fsa.lattice.factors import PushedLattice
from sslspeech.retrieval import dtw
from sslspeech.retrieval.dtw import FRAME_SCALE, quantized
from sslspeech.retrieval.locations import PieceLocation
from sslspeech.runtime.devices import CPU

SUFFIX = ".safetensors"
ORDER = 3  # The most tokens in a factor of the table.
BITS = 10  # For each token of a factor's key.
MIN_COUNT = 0.02  # The table leaves out a smaller expected count.


class Piece(NamedTuple):
    """An utterance, or a part of a long one, ready to be indexed."""

    lattice: PushedLattice
    times: np.ndarray
    frames: np.ndarray


class FactorTable(NamedTuple):
    """A table from each short factor to its expected count in each piece.

    Factor `keys[k]` has the postings from `offsets[k]` up to `offsets[k + 1]`.
    """

    keys: np.ndarray
    offsets: np.ndarray
    pieces: np.ndarray
    counts: np.ndarray


class QuantizedFrames(NamedTuple):
    """Unit rows in int8, piece after piece."""

    values: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, parts: Sequence[np.ndarray]) -> "QuantizedFrames":
        """Quantize and concatenate the unit rows of each piece."""
        values = np.concatenate([quantized(part) for part in parts])
        return cls(values, np.cumsum([0, *map(len, parts)]))

    def part(self, pieces: Sequence[int]) -> "QuantizedFrames":
        """Return the rows of these pieces alone."""
        parts = [self.values[self.offsets[x] : self.offsets[x + 1]] for x in pieces]
        return QuantizedFrames(np.concatenate(parts), np.cumsum([0, *map(len, parts)]))

    def best_matches(
        self, query: np.ndarray, pieces: np.ndarray, device: torch.device = CPU
    ) -> np.ndarray:
        """Return [pieces, 3]: `dtw.best_match` of the query's cosines with each piece's rows."""
        if device.type != "cpu":
            rows = [self.values[self.offsets[x] : self.offsets[x + 1]] for x in pieces]
            return dtw.best_matches_on(device, query / FRAME_SCALE, rows)
        return _best_matches(self, np.ascontiguousarray(query.T / FRAME_SCALE, np.float32), pieces)


@dataclass(frozen=True, eq=False)
class Shard:
    """The factor table and lattices of some pieces, and frames and a sketch to match by sound.

    `basis` made those frames. It is kept so that no other machine has to arrive at the same one.
    """

    table: FactorTable
    lattices: PushedLattices
    frames: QuantizedFrames
    sketch: QuantizedFrames
    basis: np.ndarray

    @classmethod
    def of(cls, pieces: Sequence[Piece], basis: np.ndarray) -> "Shard":
        """Build the shard that indexes these pieces."""
        counted = [factors.expected_counts(x.lattice, ORDER, BITS, MIN_COUNT) for x in pieces]
        keys, counts = map(np.concatenate, zip(*counted, strict=True))
        sizes = [len(piece_keys) for piece_keys, _ in counted]
        owners = np.repeat(np.arange(len(pieces), dtype=np.int32), sizes)
        distinct, index = np.unique(keys, return_inverse=True)
        order = index.argsort(kind="stable")
        return cls(
            FactorTable(
                distinct,
                arc_offsets(index[order], len(distinct)),
                owners[order],
                counts[order].astype(np.float32),
            ),
            PushedLattices.of([x.lattice for x in pieces], [x.times for x in pieces]),
            QuantizedFrames.of([x.frames for x in pieces]),
            QuantizedFrames.of([dtw.sketch(x.frames) for x in pieces]),
            basis,
        )

    def __len__(self) -> int:
        return len(self.frames.offsets) - 1

    def part(self, pieces: Sequence[int]) -> "Shard":
        """Return a shard of these pieces alone, whose numbers must rise."""
        numbers = np.full(len(self), -1, np.int32)
        numbers[list(pieces)] = np.arange(len(pieces))
        keys, offsets, owners, counts = self.table
        stays = numbers[owners] >= 0
        distinct, index = np.unique(keys.repeat(np.diff(offsets))[stays], return_inverse=True)
        table = FactorTable(
            distinct, arc_offsets(index, len(distinct)), numbers[owners[stays]], counts[stays]
        )
        firsts, times = self.lattices.firsts, self.lattices.times
        lattices = PushedLattices.of(
            [self.lattices.one(x) for x in pieces],
            [times[firsts[x] : firsts[x + 1]] for x in pieces],
        )
        return Shard(
            table, lattices, self.frames.part(pieces), self.sketch.part(pieces), self.basis
        )

    def files(self, locations: Sequence[PieceLocation]) -> dict[str, bytes]:
        """Return the content of the shard's one file, by suffix."""
        described = np.frombuffer(json.dumps(locations).encode(), np.uint8)
        return {SUFFIX: safetensors.numpy.save({**self.arrays(), "entries": described})}

    @classmethod
    def read(cls, paths: Mapping[str, Path]) -> tuple["Shard", list[PieceLocation]]:
        """Open a shard and its pieces' locations from the file that `files` gave.

        It is loaded through torch, since safetensors memory-maps a file only for that.
        """
        arrays = {k: x.numpy() for k, x in safetensors.torch.load_file(paths[SUFFIX]).items()}
        locations = [PieceLocation(*x) for x in json.loads(arrays["entries"].tobytes())]
        return cls.from_arrays(arrays), locations

    def sketch_scores(self, query: np.ndarray, device: torch.device = CPU) -> np.ndarray:
        """Return, for each piece, how well its sketch matches the sketch of a query."""
        return dtw.best_in_each(
            query / FRAME_SCALE, self._sketch_columns, self.sketch.offsets, device
        )

    @cached_property
    def _sketch_columns(self) -> np.ndarray:
        return self.sketch.values.T.copy()

    def factor_scores(self, keys: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return, for each piece, the sum over factors of weight · sqrt(min(1, count))."""
        return _factor_scores(self.table, keys, weights, len(self))

    def arrays(self) -> dict[str, np.ndarray]:
        """Return all of the shard's arrays, by name."""
        groups: dict[str, Any] = {
            "table": self.table,
            "arcs": self.lattices.arcs,
            "frames": self.frames,
            "sketch": self.sketch,
        }
        named = {
            f"{name}.{key}": array
            for name, group in groups.items()
            for key, array in group._asdict().items()
        }
        return {
            **named,
            "firsts": self.lattices.firsts,
            "times": self.lattices.times,
            "basis": self.basis,
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "Shard":
        """Rebuild a shard from what `arrays` returned."""

        def group(kind: Any, name: str) -> Any:
            return kind(*(arrays[f"{name}.{key}"] for key in kind._fields))

        lattices = PushedLattices(group(PushedLattice, "arcs"), arrays["firsts"], arrays["times"])
        return cls(
            group(FactorTable, "table"),
            lattices,
            group(QuantizedFrames, "frames"),
            group(QuantizedFrames, "sketch"),
            arrays["basis"],
        )


@numba.njit(cache=True, nogil=True)
def _factor_scores(
    table: FactorTable, keys: np.ndarray, weights: np.ndarray, pieces: int
) -> np.ndarray:
    totals = np.zeros(pieces)
    for n, k in enumerate(np.searchsorted(table.keys, keys)):
        if k < len(table.keys) and table.keys[k] == keys[n]:
            for p in range(table.offsets[k], table.offsets[k + 1]):
                totals[table.pieces[p]] += weights[n] * np.sqrt(min(1.0, table.counts[p]))
    return totals


@numba.njit(cache=True, nogil=True)
def _best_matches(rows: QuantizedFrames, columns: np.ndarray, pieces: np.ndarray) -> np.ndarray:
    matches = np.empty((len(pieces), 3))
    for n, piece in enumerate(pieces):
        piece_rows = rows.values[rows.offsets[piece] : rows.offsets[piece + 1]].astype(np.float32)
        # BLAS is about twice as fast on small matrices when neither is transposed.
        matches[n, 0], matches[n, 1], matches[n, 2] = dtw.best_match(
            (piece_rows @ columns).T.copy()
        )
    return matches
