"""Finding where a query may be, by looking its short windows up in an inverted file of faiss."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from sslspeech.retrieval.dtw import unit_rows

PARTS, PART_FRAMES, PART_COLUMNS = 3, 4, 32  # A window is the means of its parts, side by side.
WINDOW_FRAMES = PARTS * PART_FRAMES
HOP, QUERY_HOP = 4, 3  # These share no factor, so some of a query's windows fit each phase.
MAX_QUERY_WINDOWS = 24
PROBES, NEIGHBOURS = 24, 200
TRAINING_WINDOWS_PER_LIST = 40
VOTE_FRAMES = 12


def windows_of(rows: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """A unit vector for the window at each of `starts`."""
    frames = (starts[:, None] + np.arange(WINDOW_FRAMES)).clip(max=len(rows) - 1)
    parts = rows[:, :PART_COLUMNS][frames].reshape(len(starts), PARTS, PART_FRAMES, -1)
    return unit_rows(parts.sum(2, dtype=np.float32).reshape(len(starts), -1))


class WindowIndex:
    """The windows of a shard's rows, in as many lists as the root of their number."""

    def __init__(self, inverted: Any) -> None:
        self._inverted = inverted
        inverted.nprobe = PROBES

    @classmethod
    def of(cls, rows: np.ndarray) -> "WindowIndex":
        """Cluster and index them."""
        faiss, windows = _faiss(), windows_of(rows, np.arange(0, len(rows), HOP))
        lists = math.isqrt(len(windows))
        inverted = faiss.index_factory(
            windows.shape[1], f"IVF{lists},SQ4", faiss.METRIC_INNER_PRODUCT
        )
        inverted.cp.min_points_per_centroid = 1
        inverted.train(windows[:: max(1, lists // TRAINING_WINDOWS_PER_LIST)])
        inverted.add(windows)
        return cls(inverted)

    @classmethod
    def read(cls, path: Path) -> "WindowIndex":
        """Its lists are memory-mapped."""
        faiss = _faiss()
        return cls(faiss.read_index(str(path), faiss.IO_FLAG_MMAP | faiss.IO_FLAG_READ_ONLY))

    def serialized(self) -> bytes:
        """The content of a file for `read`."""
        return bytes(_faiss().serialize_index(self._inverted))

    def candidates(self, query: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows at which a match may start, and the votes for each.

        Each of the query's windows votes for where its neighbours would put the query's start.
        """
        places = np.arange(0, max(1, len(query) - WINDOW_FRAMES + 1), QUERY_HOP)
        places = places[:: -(-len(places) // MAX_QUERY_WINDOWS)]
        _faiss()
        similarities, found = self._inverted.search(windows_of(query, places), NEIGHBOURS)
        bins = (found * HOP - places[:, None]).clip(min=0) // VOTE_FRAMES
        weights = (similarities * (found >= 0)).clip(min=0) ** 2
        # A vote counts in the next bin too, so that a match on the edge of two is not split.
        distinct, index = np.unique(np.stack([bins, bins + 1]), return_inverse=True)
        return distinct * VOTE_FRAMES, np.bincount(index.ravel(), np.tile(weights.ravel(), 2))


def _faiss() -> Any:
    """The library, set to use only the calling thread: its own would spin against torch's."""
    import faiss

    faiss.omp_set_num_threads(1)
    return faiss
