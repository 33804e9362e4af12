"""The E step on a CPU. A few dozen rows at a time are expanded, scored and summed, in the cache.

A posterior that is too small, beside its row's largest, to change their sum is left out. That
removes denormals. On speech it also leaves about one Gaussian in sixteen, and only those are
visited.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numba
import numpy as np
import torch
from numba.cpython.unsafe.numbers import trailing_zeros
from torch import Tensor

from sslspeech.models.covariance import Covariance
from sslspeech.models.expansion_kernel import expand_rows
from sslspeech.models.scoring import Scorer
from sslspeech.runtime.simd import LANES, add_scaled, at_least, fast_exp, largest, wide_exp
from sslspeech.runtime.threads import map_threads
from sslspeech.runtime.tile_product import TILE_BYTES, TILE_ROWS, tile_product

ROWS = 48  # Scored at once. Any `TILE_ROWS` divides it.
RUN_ROWS = 44 * ROWS  # Summed in the features' dtype, by one thread. So threads change no sum.
VALUES_IN_FLIGHT = 1 << 20  # Bounds the sums of the runs that are in progress.
MIN_ROWS_PER_PART = 256
WORD = 64  # Scores are searched so many at a time, so their array has that many to spare.
DENSE_GAUSSIANS = 128  # Of so few, most have a share in each row, and a dense product is faster.


class RunSums(NamedTuple):
    """The sums of a run of rows.

    Attributes:
        sums: [2, G, K], of expanded rows: by posteriors over all Gaussians, and then over those of
            each row's class. Without labels there is only the first.
        log_likelihoods: Likewise, but without the quadratic term of a tied covariance.
        squares: What a tied covariance needs of the standardized rows: their products [D, D], or
            their squares [1, D].
    """

    sums: np.ndarray
    log_likelihoods: np.ndarray
    squares: np.ndarray


def cutoff(dtype: torch.dtype) -> float:
    """How far below its row's best a score must be to be left out: -16.6 in float32."""
    return math.log(torch.finfo(dtype).eps / 2)


def sums_of_runs(
    scorer: Scorer, components: tuple[int, ...], features: Tensor, labels: Tensor | None
) -> Iterator[RunSums]:
    """Those of consecutive runs of `features` [N, D], for classes of so many `components`."""
    rows, firsts = features.detach().numpy(), np.cumsum([0, *components])
    center, scale, lags = scorer.expansion(features)
    classes = np.zeros(0, np.int64) if labels is None else labels.long().numpy()
    if len(classes) and not 0 <= classes.min() <= classes.max() < len(components):
        raise ValueError(f"labels must be from 0 to {len(components) - 1}")
    if labels is not None and len(labels) != len(rows):
        raise ValueError(f"there are {len(labels)} labels for {len(rows)} rows")
    correlated = scorer.gaussians.covariance is Covariance.TIED
    model = center, scale, lags, correlated, _panels(scorer.weights), firsts

    def of_run(start: int) -> RunSums:
        run = (np.ascontiguousarray(x[start : start + RUN_ROWS]) for x in (rows, classes))
        return RunSums(*_sum_run(*run, *model, cutoff(features.dtype)))

    starts = range(0, len(rows), RUN_ROWS)
    at_once = torch.get_num_threads() * max(1, VALUES_IN_FLIGHT // scorer.weights.numel() // 2)
    for part in (starts[i : i + at_once] for i in range(0, len(starts), at_once)):
        yield from (map_threads if len(part) > 1 else map)(of_run, part)


def weighted_sums(scores: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """`softmax(scores)ᵀ @ rows` for scores [N, G] and expanded rows, and parts of their total."""
    (count, size), width = scores.shape, rows.shape[1]
    parts = max(1, min(torch.get_num_threads(), count // MIN_ROWS_PER_PART))
    sums, totals = rows.new_zeros(parts, size, width), torch.zeros(parts, dtype=torch.float64)
    padded = torch.nn.functional.pad(scores.flatten(), (0, WORD)).numpy()
    likely, ends = np.empty(count * size + 1, np.uint32), np.zeros(count + 1, np.uint32)
    work = cutoff(scores.dtype), likely, ends, np.empty_like(padded)
    for part in range(parts):
        first, last = part * count // parts, (part + 1) * count // parts
        every = np.zeros(last - first, np.int64), np.array([0, size])
        own = padded[first * size :], size, rows[first:last].flatten().numpy(), width
        totals[part] = _add_to_likely(sums[part].view(-1).numpy(), *every, *own, *work)
    return sums.sum(0), totals


def _panels(weights: Tensor) -> np.ndarray:
    """[K, G] as [tiles, K, lanes], to be read in order. torch aligns it to a cache line."""
    lanes = TILE_BYTES // weights.element_size()
    padded = torch.nn.functional.pad(weights, (0, -weights.shape[1] % lanes))
    return padded.view(len(weights), -1, lanes).transpose(0, 1).contiguous().numpy()


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _sum_run(
    features: np.ndarray,
    labels: np.ndarray,
    center: np.ndarray,
    scale: np.ndarray,
    lags: int,
    correlated: bool,
    panels: np.ndarray,
    firsts: np.ndarray,
    floor: float,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    (tiles, width, lanes), count, dtype = panels.shape, firsts[-1], features.dtype
    size, stride, weights = len(center), tiles * lanes, panels.reshape(-1)
    kinds, dense = 1 + (len(labels) > 0), count <= DENSE_GAUSSIANS and lags < 2
    # Tiles may reach past the last row or Gaussian, so every array has room to spare.
    expanded, scores = np.zeros((ROWS + 1) * width, dtype), np.zeros(ROWS * stride + WORD, dtype)
    sums = np.zeros((kinds, (count + TILE_ROWS) * width), dtype)
    squares = np.zeros((size + TILE_ROWS if correlated else 1) * width, dtype)
    likely, ends = np.empty(ROWS * count + 1, np.uint32), np.zeros(ROWS + 1, np.uint32)
    shares = np.zeros(ROWS * count + LANES, dtype)
    every = np.zeros(ROWS, np.int64), np.array([0, count])
    free, constrained, totals = sums[0], sums[-1], np.zeros(kinds)

    for start in range(0, len(features), ROWS):
        rows = min(ROWS, len(features) - start)
        expand_rows(features[start : start + rows], center, scale, lags, expanded, width)
        for tile in range(tiles):
            panel = weights, tile * width * lanes, lanes
            for n in range(0, rows, TILE_ROWS):
                out = scores, n * stride + tile * lanes, stride
                depth = size * (lags + 1) + 1
                tile_product(out, (expanded, n * width, width, 1), panel, depth, False)

        work = scores, stride, expanded, width, floor, likely, ends, shares
        if len(labels):
            totals[1] += _add_to_likely(constrained, labels[start : start + rows], firsts, *work)
        if dense:
            for n in range(rows):
                totals[0] += _softmax(scores, n * stride, count, stride, floor, shares)
            _add_transposed(free, scores, count, stride, expanded, width, rows)
        else:
            totals[0] += _add_to_likely(free, every[0][:rows], every[1], *work)
        if correlated:
            _add_transposed(squares, expanded, size, width, expanded, width, rows)
        elif not lags:
            for n in range(rows):
                row = expanded[n * width :]
                for k in range(size):
                    squares[k] += row[k] * row[k]
    by_gaussian = sums.reshape(kinds, -1, width)[:, :count]
    return by_gaussian, totals, squares.reshape(-1, width)[:size, :size]


@numba.njit(cache=True, _nrt=False)
def _add_transposed(
    out: np.ndarray,
    left: np.ndarray,
    count: int,
    stride: int,
    right: np.ndarray,
    width: int,
    rows: int,
) -> None:
    """`out += leftᵀ @ right`, for `count` columns of `left`. All three are flat."""
    for g in range(0, count, TILE_ROWS):
        for k in range(0, width, TILE_BYTES // out.itemsize):
            tile = out, g * width + k, width
            tile_product(tile, (left, g, 1, stride), (right, k, width), rows, True)


@numba.njit(cache=True, fastmath={"reassoc"}, error_model="numpy", _nrt=False, forceinline=True)
def _softmax(
    scores: np.ndarray, at: int, count: int, stride: int, floor: float, shares: np.ndarray
) -> float:
    """Turn a row of scores into posteriors, and return its log-likelihood."""
    peak, row, total = largest(scores, at, count), scores[at:], scores.dtype.type(0)
    for g in range(count):
        shares[g] = row[g] - peak
    _exp_in_place(shares, stride, floor)
    for g in range(count):
        total += shares[g]
    inverse = scores.dtype.type(1) / total
    for g in range(stride):
        row[g] = shares[g] * inverse
    return peak + np.log(total)


@numba.njit(cache=True, error_model="numpy", _nrt=False)
def _add_to_likely(
    sums: np.ndarray,
    labels: np.ndarray,
    firsts: np.ndarray,
    scores: np.ndarray,
    stride: int,
    expanded: np.ndarray,
    width: int,
    floor: float,
    likely: np.ndarray,
    ends: np.ndarray,
    shares: np.ndarray,
) -> float:
    """Share each row among its label's likely Gaussians, and return the rows' log-likelihood."""
    used, log_likelihood = np.uint64(0), 0.0
    for n, label in enumerate(labels):
        at, first, last = n * stride, firsts[label], firsts[label + 1]
        peak = largest(scores, at + first, last - first)
        bound = peak + scores.dtype.type(floor)
        used = ends[n + 1] = _find_at_least(scores, at, first, last, bound, likely, used)
        for i in range(ends[n], ends[n + 1]):
            shares[i] = scores[np.uint64(at) + likely[i]] - peak
        log_likelihood += peak
    _exp_in_place(shares, np.int64(used), floor)

    for n in range(len(labels)):
        total = scores.dtype.type(0)
        for i in range(ends[n], ends[n + 1]):
            total += shares[i]
        for i in range(ends[n], ends[n + 1]):
            own, posterior = likely[i] * width, shares[i] / total
            for k in range(0, width, LANES):
                add_scaled(sums, own + k, expanded, n * width + k, posterior)
        log_likelihood += np.log(total)
    return log_likelihood


@numba.njit(cache=True, _nrt=False, forceinline=True)
def _find_at_least(
    values: np.ndarray,
    at: int,
    first: int,
    last: int,
    bound: float,
    found: np.ndarray,
    used: np.uint64,
) -> np.uint64:
    """Append to `found` each i from `first` up to `last` with `values[at + i] >= bound`.

    Returns how much of it is then used. A `WORD` of values makes a bit mask. Eight of its bits are
    taken whether they are set or not, because an unpredictable branch would cost more.
    """
    one = np.uint64(1)
    for word in range(first, last, WORD):
        mask = np.uint64(0)
        for lane in range(0, WORD, LANES):
            mask |= at_least(values, at + word + lane, bound) << np.uint64(lane)
        mask &= ~np.uint64(0) >> np.uint64(max(0, word + WORD - last))
        while True:
            for _ in range(8):
                found[used] = np.uint64(word) + trailing_zeros(mask)
                used += np.uint64(mask != 0)
                mask &= mask - one
            if not mask:
                break
    return used


@numba.njit(cache=True, fastmath={"contract"}, error_model="numpy", _nrt=False)
def _exp_in_place(values: np.ndarray, count: int, floor: float) -> None:
    """Of the first `count`. Below `floor` it gives zero."""
    zero, least = values.dtype.type(0), values.dtype.type(floor)
    for i in range(count):
        x = zero if values[i] > 0 else values[i]
        power = fast_exp(np.float32(x)) if values.itemsize == 4 else wide_exp(x)
        values[i] = zero if x < least else values.dtype.type(power)
