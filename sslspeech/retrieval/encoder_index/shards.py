"""The rows of some utterances, and finding a query's matches in them."""

import io
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import torch

from sslspeech.retrieval import dtw
from sslspeech.retrieval.dtw import FRAME_SCALE, quantized
from sslspeech.retrieval.encoder_index.windows import VOTE_FRAMES
from sslspeech.retrieval.locations import PieceLocation
from sslspeech.runtime.devices import CPU

ROWS = ".npy"  # The suffix of a shard's file of rows.
LOCATIONS = ".json"  # The suffix of its file of offsets and locations.


class Match(NamedTuple):
    """The mean cosine of a query's match with rows `first` up to `last` of a shard's utterance."""

    similarity: float
    utterance: int
    first: int
    last: int


@dataclass(frozen=True, eq=False)
class FrameShard:
    """The rows of some utterances in int8.

    Utterance `i` has the rows from `offsets[i]` up to `offsets[i + 1]`.
    """

    rows: np.ndarray
    offsets: np.ndarray

    @classmethod
    def of(cls, utterances: Sequence[np.ndarray]) -> "FrameShard":
        """Build a shard from the unit rows of each utterance."""
        rows = np.concatenate([quantized(unit_rows) for unit_rows in utterances])
        return cls(rows, np.cumsum([0, *map(len, utterances)]))

    def rows_of(self, utterance: int) -> np.ndarray:
        """Return the rows of the utterance with this number."""
        return self.rows[self.offsets[utterance] : self.offsets[utterance + 1]]

    def part(self, pieces: Sequence[int]) -> "FrameShard":
        """Return a shard of these utterances alone."""
        parts = [self.rows_of(number) for number in pieces]
        return FrameShard(np.concatenate(parts), np.cumsum([0, *map(len, parts)]))

    def files(self, locations: Sequence[PieceLocation]) -> dict[str, bytes]:
        """Return the contents of the files that store this shard, by suffix."""
        rows = io.BytesIO()
        np.save(rows, self.rows)
        listed = {"offsets": self.offsets.tolist(), "locations": locations}
        return {ROWS: rows.getvalue(), LOCATIONS: json.dumps(listed).encode()}

    @classmethod
    def read(cls, paths: Mapping[str, Path]) -> tuple["FrameShard", list[PieceLocation]]:
        """Open a shard and its locations from what `files` gave. The rows are memory-mapped."""
        listed = json.loads(paths[LOCATIONS].read_bytes())
        shard = cls(np.asarray(np.load(paths[ROWS], "r")), np.array(listed["offsets"]))
        return shard, [PieceLocation(*x) for x in listed["locations"]]

    def matches(
        self,
        query: np.ndarray,
        starts: np.ndarray | None,
        live: np.ndarray,
        device: torch.device = CPU,
    ) -> Iterator[Match]:
        """Return matches that do not overlap, best first, in the utterances that are `live`.

        They start near one of the ascending rows `starts`, or anywhere if that is None. The
        warping is done at once, but a match is traced back only when it is asked for.
        """
        chosen = np.arange(len(self.rows)) if starts is None else self._around(starts, len(query))
        owners = self.offsets.searchsorted(chosen, "right") - 1
        chosen, owners = chosen[live[owners]], owners[live[owners]]
        if not len(chosen):
            return iter(())
        # A run of rows begins after a gap, and at each new utterance.
        begins = np.flatnonzero(
            (np.diff(chosen, prepend=-2) != 1) | (np.diff(owners, prepend=-1) != 0)
        )
        scaled = np.asarray(query / FRAME_SCALE, np.float32)
        columns = _columns(self.rows, chosen)
        totals = dtw.totals(scaled, columns, np.append(begins, len(chosen)), device)

        def traced(ends: np.ndarray) -> Iterator[Match]:
            taken = np.zeros(len(chosen), bool)
            for end in ends:
                begin = max(begins[begins.searchsorted(end, "right") - 1], end - 2 * len(query))
                similarity, first = dtw.match_to_end(scaled @ columns[:, begin : end + 1])
                if taken[begin + first : end + 1].mean() < 0.25:
                    taken[begin + first : end + 1] = True
                    span = chosen[[begin + first, end]] - self.offsets[owners[end]]
                    yield Match(similarity, int(owners[end]), int(span[0]), int(span[1]) + 1)

        return traced(dtw.peaks(totals, max(1, len(query) // 2)))

    def _around(self, starts: np.ndarray, length: int) -> np.ndarray:
        """Return, once each, the rows that a match of `length` near one of `starts` may cover."""
        margin = VOTE_FRAMES + length // 3
        steps = np.arange(length + 2 * margin)
        before_next = steps < np.diff(starts, append=np.inf)[:, None]
        rows = (starts[:, None] - margin + steps)[before_next]
        return np.asarray(rows[(rows >= 0) & (rows < len(self.rows))])


@numba.njit(cache=True, nogil=True)
def _columns(rows: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Return `rows[chosen].T`, contiguous. numpy takes several times as long to transpose bytes."""
    columns = np.empty((rows.shape[1], len(chosen)), rows.dtype)
    for first in range(0, len(chosen), dtw.TILE):
        tile = rows[chosen[first : first + dtw.TILE]]
        for d in range(len(columns)):
            column = columns[d, first:]
            for j in range(len(tile)):
                column[j] = tile[j, d]
    return columns
