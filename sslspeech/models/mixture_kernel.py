"""`TiedMixtures`' log-densities on the CPU, for only the mixtures that a graph uses."""

import numba
import numpy as np

from sslspeech.runtime.simd import PANEL, aligned_zeros, combine_rows, fast_exp, fast_log

# As a share of the best Gaussian's. Smaller ones would lead to slow denormal products.
NEGLIGIBLE_DENSITY = 1e-17


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def score_pdfs(
    expanded: np.ndarray,
    gaussians: np.ndarray,
    weights: np.ndarray,
    first_gaussians: np.ndarray,
    sizes: np.ndarray,
    first_weights: np.ndarray,
    transitions: np.ndarray,
    pdfs: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write `log p(frame | pdfs[j]) + transitions[pdfs[j], e]` to `out[:, 2j + e]`.

    A panel of frames stays in the first-level cache while each Gaussian passes over it.

    Args:
        expanded: [T, K] float32, from `Scorer.expand`.
        gaussians: The scorer's weights [G, K], flat.
        weights: [W] mixture weights, not logs.
        first_gaussians: With the next two, the mixtures' `Layout`.
        transitions: [P, 2] log-probabilities of staying in and of entering each tied state.
        pdfs: Rising, so that those of a codebook are together.
        out: [T, 2 len(pdfs)] or wider.
    """
    frames, width = expanded.shape
    panel = aligned_zeros(width * PANEL, np.float32)
    densities = aligned_zeros(sizes.max() * PANEL, np.float32)
    peaks, totals = aligned_zeros(PANEL, np.float32), aligned_zeros(PANEL, np.float32)
    for start in range(0, frames, PANEL):
        count = min(PANEL, frames - start)
        for i in range(count):
            for k in range(width):
                panel[k * PANEL + i] = expanded[start + i, k]
        loaded, own = -1, out[start : start + count]
        for j, pdf in enumerate(pdfs):
            if sizes[pdf] == 1:
                combine_rows(totals, 0, gaussians, first_gaussians[pdf] * width, panel, width)
            else:
                if first_gaussians[pdf] != loaded:
                    loaded = first_gaussians[pdf]
                    _score_codebook(gaussians, loaded, sizes[pdf], panel, densities, peaks)
                combine_rows(totals, 0, weights, first_weights[pdf], densities, sizes[pdf])
                for i in range(PANEL):
                    totals[i] = peaks[i] + fast_log(totals[i])
            stay, enter, column = transitions[pdf, 0], transitions[pdf, 1], np.uint64(2 * j)
            for i in range(count):
                own[i, column], own[i, column + np.uint64(1)] = totals[i] + stay, totals[i] + enter


@numba.njit(cache=True, fastmath=True, error_model="numpy", _nrt=False, forceinline=True)
def _score_codebook(
    gaussians: np.ndarray,
    first: int,
    size: int,
    panel: np.ndarray,
    densities: np.ndarray,
    peaks: np.ndarray,
) -> None:
    """Write each frame's best log-density to `peaks`, and all densities relative to it."""
    width = len(panel) // PANEL
    for i in range(PANEL):
        peaks[i] = -1e30
    for m in range(size):
        combine_rows(densities, m * PANEL, gaussians, (first + m) * width, panel, width)
        at = np.uint64(m * PANEL)
        for i in range(np.uint64(PANEL)):
            peaks[i] = max(peaks[i], densities[at + i])
    for m in range(size):
        at = np.uint64(m * PANEL)
        for i in range(np.uint64(PANEL)):
            densities[at + i] = fast_exp(densities[at + i] - peaks[i])


@numba.njit(cache=True, nogil=True, fastmath=True, error_model="numpy")
def share_among_gaussians(
    expanded: np.ndarray,
    gaussians: np.ndarray,
    weights: np.ndarray,
    first_gaussians: np.ndarray,
    sizes: np.ndarray,
    first_weights: np.ndarray,
    by_state: np.ndarray,
    shares: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Divide every state's weight at a panel of frames among its Gaussians, by their posteriors.

    It takes what `score_pdfs` takes, for at most `PANEL` frames.

    Args:
        by_state: [frames, P], the weights to divide.
        shares: [G, PANEL], which is overwritten.
        counts: [W], to which each mixture weight's part is added.
    """
    frames, width = expanded.shape
    panel = aligned_zeros(width * PANEL, np.float32)
    densities = aligned_zeros(sizes.max() * PANEL, np.float32)
    peaks, scales = aligned_zeros(PANEL, np.float32), aligned_zeros(PANEL, np.float32)
    for i in range(frames):
        for k in range(width):
            panel[k * PANEL + i] = expanded[i, k]
    shares[:] = 0.0
    loaded = -1
    for pdf in range(len(sizes)):
        if first_gaussians[pdf] != loaded:
            loaded = first_gaussians[pdf]
            _score_codebook(gaussians, loaded, sizes[pdf], panel, densities, peaks)
        combine_rows(scales, 0, weights, first_weights[pdf], densities, sizes[pdf])
        for i in range(frames):
            scales[i] = by_state[i, pdf] / scales[i]
        scales[frames:] = 0.0
        for m in range(sizes[pdf]):
            row, density, total = shares[loaded + m], densities[m * PANEL :], np.float32(0)
            weight = weights[first_weights[pdf] + m]
            for i in range(PANEL):
                share = (
                    weight * density[i] * scales[i]
                    if density[i] > NEGLIGIBLE_DENSITY
                    else np.float32(0)
                )
                row[i] += share
                total += share
            counts[first_weights[pdf] + m] += total
