"""Subsequence dynamic time warping."""

from collections.abc import Sequence

import numba
import numpy as np
import torch

from sslspeech.retrieval import dtw_tensor
from sslspeech.runtime.devices import CPU

FRAME_SCALE = 127
SKETCH_COLUMNS = 16
TILE = 256  # Rows at a time: they stay in the first-level cache.
BARRED = np.float32(dtw_tensor.BARRED)


def unit_rows(frames: np.ndarray) -> np.ndarray:
    """Scale each frame to unit length, so that the products of frames are cosines."""
    return np.asarray(
        frames / np.linalg.norm(frames, axis=1, keepdims=True).clip(min=1e-6), np.float32
    )


@numba.njit(cache=True, nogil=True, fastmath=True)
def _last_row(similarities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return, for each audio frame, the best sum along a path that ends there, and its start."""
    count, frames = similarities.shape
    totals, starts = np.full((3, frames + 2), BARRED), np.zeros((3, frames + 2), np.int32)
    totals[0, 2:], starts[0, 2:] = similarities[0], np.arange(frames)
    for i in range(1, count):
        now, before, earlier = totals[i % 3], totals[(i + 2) % 3], totals[(i + 1) % 3]
        begun, begun_before, begun_earlier = starts[i % 3], starts[(i + 2) % 3], starts[(i + 1) % 3]
        current, previous = similarities[i], similarities[i - 1]
        for j in range(frames):
            one, two, still = before[j + 1], before[j], earlier[j + 1] + previous[j]
            best, start = (one, begun_before[j + 1]) if one >= two else (two, begun_before[j])
            now[j + 2] = current[j] + max(best, still)
            begun[j + 2] = start if best >= still else begun_earlier[j + 1]
    return totals[(count - 1) % 3, 2:], starts[(count - 1) % 3, 2:]


@numba.njit(cache=True, nogil=True, fastmath=True)
def best_match(similarities: np.ndarray) -> tuple[float, int, int]:
    """Return the best mean of `similarities` [query, audio] along a path, and the path's span.

    The span is given by its first and its last audio frame.

    Each query frame counts once. The audio advances by one or two frames, or stands still once,
    so a match is from half to twice as long as the query. Audio too short for one scores -1.
    """
    sums, starts = _last_row(similarities)
    last = int(sums.argmax())
    return max(-1.0, sums[last] / len(similarities)), starts[last], last


def match_to_end(similarities: np.ndarray) -> tuple[float, int]:
    """Return the score and first frame of the `best_match` that ends at the last audio frame."""
    sums, starts = _last_row(similarities)
    return float(sums[-1]) / len(similarities), int(starts[-1])


def peaks(ends: np.ndarray, distance: int) -> np.ndarray:
    """Return the rows at which `ends`, from `totals`, is highest within `distance`, best first."""
    # SciPy's filter would take longer to import than a whole search takes.
    highest = torch.max_pool1d(torch.from_numpy(ends)[None], 2 * distance + 1, 1, distance)
    is_highest = ends == highest[0].numpy()
    rows = np.flatnonzero(is_highest & (ends > BARRED / 2))
    return np.asarray(rows[np.argsort(-ends[rows], kind="stable")])


def quantized(rows: np.ndarray) -> np.ndarray:
    """Return rows of unit length as int8, scaled by `FRAME_SCALE`."""
    return np.asarray(np.rint(FRAME_SCALE * rows), np.int8)


def best_in_each(
    query: np.ndarray, columns: np.ndarray, offsets: np.ndarray, device: torch.device = CPU
) -> np.ndarray:
    """Return `best_match`'s score for `query` in each piece. `columns` are the rows, transposed."""
    ends = totals(np.ascontiguousarray(query, np.float32), columns, offsets, device)
    best = np.maximum.reduceat(ends, offsets[:-1]).astype(float)
    return np.asarray((best / len(query)).clip(min=-1))


def best_matches_on(
    device: torch.device, query: np.ndarray, pieces: Sequence[np.ndarray]
) -> np.ndarray:
    """Return [pieces, 3]: `best_match` of `query` with each piece's rows, all at once on a GPU."""
    if not pieces:
        return np.zeros((0, 3))
    offsets = np.cumsum([0, *map(len, pieces)])
    sums, starts = dtw_tensor.last_rows_on(device, query, np.concatenate(pieces).T, offsets)
    lasts = np.array([piece_sums.argmax() for piece_sums in np.split(sums, offsets[1:-1])])
    ends = offsets[:-1] + lasts
    return np.column_stack([(sums[ends] / len(query)).clip(min=-1), starts[ends], lasts])


def totals(
    query: np.ndarray, columns: np.ndarray, offsets: np.ndarray, device: torch.device = CPU
) -> np.ndarray:
    """Return, for each row of the audio, the best sum along a path that ends there."""
    if device.type != "cpu":
        return dtw_tensor.last_rows_on(device, query, columns, offsets)[0]
    return np.asarray(_totals(query, columns, offsets))


@numba.njit(cache=True, nogil=True, fastmath=True)
def _totals(query: np.ndarray, columns: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Compute `totals` on the CPU.

    All pieces are warped as one, so that the loops are long enough for vector instructions.
    """
    width, count = columns.shape
    ends, walls = np.empty(count + TILE, np.float32), np.zeros(count + TILE + 1, np.float32)
    walls[offsets + 1] = BARRED  # walls[r + 1] is the cost of stepping into row r.
    tile, products = np.zeros((width, TILE), np.float32), np.empty((len(query), TILE), np.float32)
    # Row i + 1 is query frame i's. The first two columns carry over from the tile before.
    sums = np.full((len(query) + 1, TILE + 2), BARRED)
    for first in range(0, count, TILE):
        for d in range(width):
            values, floats = columns[d, first : first + TILE], tile[d]
            for j in range(len(values)):
                floats[j] = values[j]
        np.dot(query, tile, products)
        wall = walls[first:]
        for i in range(len(query)):
            now, before, earlier = sums[i + 1], sums[i], sums[i - 1]
            current, previous = products[i], products[i - 1]
            now[0], now[1] = now[TILE], now[TILE + 1]
            if i == 0:
                for j in range(TILE):
                    now[j + 2] = current[j]
                continue
            for j in range(TILE):
                best = max(before[j + 1], before[j] + wall[j], earlier[j + 1] + previous[j])
                now[j + 2] = current[j] + wall[j + 1] + best
        end, last = ends[first:], sums[-1]
        for j in range(TILE):
            end[j] = last[j + 2]
    return ends[:count]


def sketch(frames: np.ndarray) -> np.ndarray:
    """Return a coarse copy of `frames`, for a quick first pass.

    It has half as many rows, and only the first and the last columns, which say the most.
    """
    narrow = np.hstack([frames[:, :SKETCH_COLUMNS], frames[:, -SKETCH_COLUMNS:]])
    return unit_rows(np.add.reduceat(narrow, np.arange(0, len(frames), 2)))
