"""From scores to posterior-weighted sums: a tensor form for any device, and a compiled CPU form.

Both leave out a posterior that is too small, beside its row's largest, to change their sum in
the scores' dtype. That removes denormals. On speech it also leaves about one Gaussian in
sixteen, which the compiled form exploits: it visits only those.
"""

import math

import numba
import numpy as np
import torch
from numba.cpython.unsafe.numbers import trailing_zeros
from torch import Tensor

from sslspeech.runtime.precision import exact_products
from sslspeech.runtime.simd import LANES, add_scaled, at_least, fast_exp, wide_exp
from sslspeech.runtime.threads import kernel_threads

MIN_ROWS_PER_THREAD = 256


def weighted_sums(scores: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Compute `softmax(scores)ᵀ @ rows` and `logsumexp(scores)`.

    Args:
        scores: [N, G] log-weights, with a finite value in each row. May be -inf elsewhere.
        rows: [N, K], in the same dtype.

    Returns:
        The sums [G, K] and each row's log-likelihood [N], in the inputs' dtype.
    """
    kernel = compiled_weighted_sums if scores.device.type == "cpu" else tensor_weighted_sums
    return kernel(scores, rows)


def tensor_weighted_sums(scores: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """`weighted_sums` as a dense product, with no synchronization."""
    peaks = scores.amax(1, keepdim=True)
    weights = (scores - peaks).clamp_(min=cutoff(scores.dtype) - 1).exp_()
    torch.threshold_(weights, math.exp(cutoff(scores.dtype)), 0.0)
    totals = weights.sum(1, keepdim=True)
    with exact_products(scores.device):
        return weights.T @ (rows / totals), (peaks + totals.log()).squeeze(1)


def compiled_weighted_sums(scores: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """`weighted_sums` as a sparse, threaded loop over CPU tensors."""
    threads = max(1, min(kernel_threads(), len(rows) // MIN_ROWS_PER_THREAD))
    sums = rows.new_zeros(threads, scores.shape[1], rows.shape[1])
    peaks = scores.amax(1)
    if len(rows):
        _add_likely_rows(
            scores.contiguous().view(-1).numpy(),
            rows.contiguous().view(-1).numpy(),
            (peaks + cutoff(scores.dtype)).numpy(),
            peaks.numpy(),
            sums.flatten(1).numpy(),
        )
    return sums.sum(0), peaks


def cutoff(dtype: torch.dtype) -> float:
    """How far below its row's best a score must be to be left out: -16.6 in float32."""
    return math.log(torch.finfo(dtype).eps / 2)


@numba.njit(cache=True)
def _find_at_least(
    values: np.ndarray, start: int, size: int, bound: float, found: np.ndarray
) -> int:
    """Write each i < `size` with `values[start + i] >= bound` to `found`, and count them.

    A bit mask per 64 values costs one unpredictable branch, where a plain loop costs one per hit.
    """
    count = 0
    whole = size // LANES * LANES
    for word in range(0, whole, 64):
        mask = np.uint64(0)
        for lane in range(word, min(word + 64, whole), LANES):
            mask |= at_least(values, start + lane, bound) << np.uint64(lane - word)
        while mask:
            found[count] = word + np.int64(trailing_zeros(mask))
            count += 1
            mask &= mask - np.uint64(1)
    for i in range(whole, size):
        found[count] = i
        count += values[start + i] >= bound
    return count


@numba.njit(cache=True, fastmath={"contract"}, error_model="numpy", _nrt=False)
def _exp_in_place(values: np.ndarray, count: int) -> None:
    """Of the first `count`, which should fill whole vectors."""
    for i in range(count):
        x = values[i] if values[i] < 0 else values.dtype.type(0)
        values[i] = fast_exp(np.float32(x)) if values.itemsize == 4 else wide_exp(x)


@numba.njit(cache=True, parallel=True, error_model="numpy")
def _add_likely_rows(
    scores: np.ndarray, rows: np.ndarray, bounds: np.ndarray, peaks: np.ndarray, sums: np.ndarray
) -> None:
    """Add each thread's share of the rows to its own row of `sums`. Other arrays are flat.

    `peaks` enters as each row's largest score, and leaves as its log-likelihood.
    """
    threads, size = len(sums), len(peaks)
    gaussians, width = len(scores) // size, len(rows) // size
    whole = width // LANES * LANES
    for thread in numba.prange(threads):
        target = sums[thread]
        likely = np.empty(gaussians, np.uint32)
        weights = np.zeros(gaussians + LANES, scores.dtype)
        for n in range(np.int64(thread) * size // threads, np.int64(thread + 1) * size // threads):
            count = _find_at_least(scores, n * gaussians, gaussians, bounds[n], likely)
            total = scores.dtype.type(0)
            for i in range(count):
                weights[i] = scores[n * gaussians + likely[i]] - peaks[n]
            _exp_in_place(weights, -(-count // LANES) * LANES)
            for i in range(count):
                total += weights[i]
            peaks[n] += np.log(total)
            for i in range(count):
                posterior, at = weights[i] / total, likely[i] * width
                for k in range(0, whole, LANES):
                    add_scaled(target, at + k, rows, n * width + k, posterior)
                for k in range(whole, width):
                    target[at + k] += posterior * rows[n * width + k]
