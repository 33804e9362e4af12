"""A coarse copy of the frames, against all of which a query can be warped quickly."""

import numba
import numpy as np

from sslspeech.retrieval.dtw import unit_rows

COLUMNS = 16
TILE = 256  # Rows at a time: they stay in the first-level cache.
BARRED = np.float32(-1e9)


def sketch(frames: np.ndarray) -> np.ndarray:
    """Half as many rows, and only the first and the last columns, which say the most."""
    narrow = np.hstack([frames[:, :COLUMNS], frames[:, -COLUMNS:]])
    return unit_rows(np.add.reduceat(narrow, np.arange(0, len(frames), 2)))


def likeness(query: np.ndarray, columns: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """`dtw.best_match`'s score for `query` against each piece's rows, which come transposed."""
    totals = _totals(np.ascontiguousarray(query, np.float32), columns, offsets)
    best = np.maximum.reduceat(totals, offsets[:-1]).astype(float)
    return np.asarray((best / len(query)).clip(min=-1))


@numba.njit(cache=True, nogil=True, fastmath=True)
def _totals(query: np.ndarray, columns: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The best sum along a path that ends at each row.

    All pieces are warped as one, so that the loops are long enough for vector instructions.
    """
    width, count = columns.shape
    ends, walls = np.empty(count + TILE, np.float32), np.zeros(count + TILE + 1, np.float32)
    walls[offsets + 1] = BARRED  # walls[r + 1] is the cost of stepping into row r.
    tile, products = np.zeros((width, TILE), np.float32), np.empty((len(query), TILE), np.float32)
    # Row i + 1 is query frame i's. The first two columns carry over from the tile before.
    totals = np.full((len(query) + 1, TILE + 2), BARRED)
    for first in range(0, count, TILE):
        for d in range(width):
            values, floats = columns[d, first : first + TILE], tile[d]
            for j in range(len(values)):
                floats[j] = values[j]
        np.dot(query, tile, products)
        wall = walls[first:]
        for i in range(len(query)):
            now, before, earlier = totals[i + 1], totals[i], totals[i - 1]
            own, previous = products[i], products[i - 1]
            now[0], now[1] = now[TILE], now[TILE + 1]
            if i == 0:
                for j in range(TILE):
                    now[j + 2] = own[j]
                continue
            for j in range(TILE):
                best = max(before[j + 1], before[j] + wall[j], earlier[j + 1] + previous[j])
                now[j + 2] = own[j] + wall[j + 1] + best
        end, last = ends[first:], totals[-1]
        for j in range(TILE):
            end[j] = last[j + 2]
    return ends[:count]
