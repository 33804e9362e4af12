"""Finding where a query may be, by looking its short windows up in an inverted file of faiss."""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sslspeech.retrieval.dtw import unit_rows
from sslspeech.runtime.threads import map_threads

PARTS = 3  # A window is the means of so many parts, side by side.
PART_FRAMES = 4  # The rows in a part.
PART_COLUMNS = 32  # The leading columns of a row that a part keeps.
WINDOW_FRAMES = PARTS * PART_FRAMES
HOP = 4  # Rows between indexed windows.
QUERY_HOP = 3  # It shares no factor with `HOP`, so some of a query's windows fit each phase.
MAX_QUERY_WINDOWS = 24
PROBES = 24  # The inverted lists that a lookup visits.
NEIGHBOURS = 200  # The fewest neighbours that are asked for, for each window of a query.
TRAINING_WINDOWS_PER_LIST = 40
VOTE_FRAMES = 12
MIN_CANDIDATES = 600  # The default for a small index.
CANDIDATES_IN_AN_HOUR = 500  # For a larger one, this is multiplied by the root of its hours.
MIN_ROWS = 15_000  # Fewer are scanned whole.


def windows_of(rows: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Return a unit vector for the window of `rows` at each of `starts`."""
    frames = (starts[:, None] + np.arange(WINDOW_FRAMES)).clip(max=len(rows) - 1)
    parts = rows[:, :PART_COLUMNS][frames].reshape(len(starts), PARTS, PART_FRAMES, -1)
    return unit_rows(parts.sum(2, dtype=np.float32).reshape(len(starts), PARTS * PART_COLUMNS))


class WindowIndex:
    """The windows of consecutive shards, in as many lists as the root of their number.

    So a lookup takes time in proportion to the root of their audio.

    Attributes:
        shards: The numbers of the shards that it covers.
    """

    def __init__(self, inverted: Any, shards: range) -> None:
        self._inverted = inverted
        self.shards = shards
        inverted.nprobe = PROBES

    @classmethod
    def of(cls, rows: Sequence[np.ndarray], shards: range) -> "WindowIndex":
        """Cluster and index those shards' windows. A window's id is its row in all the shards."""
        firsts = np.cumsum([0, *map(len, rows)])
        lists = math.isqrt((firsts[shards.stop] - firsts[shards.start]) // HOP)
        step = HOP * max(1, lists // TRAINING_WINDOWS_PER_LIST)
        sample = [windows_of(rows[i], np.arange(0, len(rows[i]), step)) for i in shards]
        with _faiss() as faiss:
            inverted = faiss.index_factory(
                PARTS * PART_COLUMNS, f"IVF{lists},SQ4", faiss.METRIC_INNER_PRODUCT
            )
            inverted.cp.min_points_per_centroid = 1
            inverted.train(np.concatenate(sample))
            for number in shards:
                starts = np.arange(0, len(rows[number]), HOP)
                inverted.add_with_ids(windows_of(rows[number], starts), firsts[number] + starts)
        return cls(inverted, shards)

    @classmethod
    def read(cls, path: Path, shards: range) -> "WindowIndex":
        """Open an inverted file. Its lists are memory-mapped, or read whole where faiss cannot.

        On Windows it can neither map a file, nor open one whose path is not ASCII.
        """
        with _faiss() as faiss:
            flags = faiss.IO_FLAG_MMAP | faiss.IO_FLAG_READ_ONLY
            if sys.platform != "win32":
                with suppress(RuntimeError, TypeError):
                    return cls(faiss.read_index(str(path), flags), shards)
            return cls(faiss.deserialize_index(np.fromfile(path, np.uint8)), shards)

    def serialized(self) -> bytes:
        """Return the content of a file that `read` opens."""
        with _faiss() as faiss:
            return bytes(faiss.serialize_index(self._inverted))

    def neighbours(self, windows: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the cosines and the rows of each window's nearest, both [windows, count].

        Where there are too few, the row is -1.
        """
        with _faiss():
            return self._inverted.search(windows, count)


def enough_candidates(hours: float) -> int:
    """Return the default number of candidates for so many hours of audio.

    More audio has more places that outvote a true match by chance.
    """
    return max(MIN_CANDIDATES, round(CANDIDATES_IN_AN_HOUR * math.sqrt(hours)))


def candidates(indexes: Sequence[WindowIndex], query: np.ndarray, count: int) -> np.ndarray:
    """Return up to `count` rows, in rising order, near which a match may start.

    Each of the query's windows votes for where its neighbours would put the query's start.
    """
    places = np.arange(0, max(1, len(query) - WINDOW_FRAMES + 1), QUERY_HOP)
    places = places[:: math.ceil(len(places) / MAX_QUERY_WINDOWS)]
    windows = windows_of(query, places)
    wanted = max(NEIGHBOURS, count // 2)

    def nearest(some: np.ndarray) -> list[np.ndarray]:
        by_index = [index.neighbours(some, wanted) for index in indexes]
        return [np.concatenate(parts, 1) for parts in zip(*by_index, strict=True)]

    shares = np.array_split(windows, min(len(windows), torch.get_num_threads()))
    cosines, rows = map(np.concatenate, zip(*map_threads(nearest, shares), strict=True))
    bins = (rows - places[:, None]).clip(min=0) // VOTE_FRAMES
    weights = (cosines * (rows >= 0)).clip(min=0) ** 2
    # A vote counts in the next bin too, so that a match on the edge of two is not split.
    distinct, index = np.unique(np.stack([bins, bins + 1]), return_inverse=True)
    votes = np.bincount(index.ravel(), np.tile(weights.ravel(), 2))
    best = np.flatnonzero(votes >= np.sort(votes)[-count:][0])
    best = best[np.argsort(-votes[best], kind="stable")[:count]]
    return np.sort(distinct[best]) * VOTE_FRAMES


def shards_to_index(indexed: Sequence[range], sizes: Sequence[int]) -> range:
    """Return the shards that a new inverted file should cover, given each one's number of rows.

    It takes in the earlier files that are up to twice its size. So there are only as many files as
    the logarithm of the audio, and a window is indexed again about that often.
    """
    first = indexed[-1].stop if indexed else 0
    if sum(sizes[first:]) < MIN_ROWS:
        return range(0)
    for earlier in reversed(indexed):
        if sum(sizes[earlier.start : earlier.stop]) > 2 * sum(sizes[first:]):
            break
        first = earlier.start
    return range(first, len(sizes))


@contextmanager
def _faiss() -> Iterator[Any]:
    """Yield faiss, held to the calling thread, since its own would spin against torch's.

    The limit is lifted afterwards, because it binds torch too where the two share OpenMP.
    """
    import faiss

    threads = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(1)
    try:
        yield faiss
    finally:
        faiss.omp_set_num_threads(threads)
