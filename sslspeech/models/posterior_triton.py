"""Sharing posteriors among their states' Gaussians, in Triton.

The posteriors are sorted by label, with those of weight zero left at the end. Each sum then
belongs to one program, which adds its run of them in order.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from sslspeech.fsa.graphs.arcs import arc_offsets
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.models.mixture_triton import (
    DEPTH,
    GAUSSIANS,
    ROWS,
    mixture_densities,
    weighted_densities,
)
from sslspeech.models.posterior_sharing import GaussianPosteriors, Posteriors
from sslspeech.runtime.devices import send
from sslspeech.runtime.triton_kernel import PRECISION, Kernel, blocks, wide_kernel

COLUMNS = tl.constexpr(64)  # Of an expanded row, that one program sums.
PROGRAMS_PER_PDF = 8  # Where nothing is summed, because silence has many more rows than the rest.


def gaussian_posteriors(
    model: HmmScorer, expanded: Tensor, posteriors: Posteriors, with_natural_sums: bool
) -> GaussianPosteriors:
    """See `posterior_sharing.gaussian_posteriors`."""
    mixtures, device, width = model.hmm.mixtures, expanded.device, expanded.shape[1]
    rows, labels, weights = (x.contiguous() for x in posteriors)
    labels, order = labels.int().masked_fill(weights == 0, 2 * mixtures.pdfs).sort(stable=True)
    every = torch.arange(2 * mixtures.pdfs + 1, dtype=labels.dtype, device=device)
    runs = torch.searchsorted(labels, every), order
    tables = model.gaussians, model.weights, model.layout
    scored = expanded.contiguous(), rows, *tables, blocks(width, DEPTH)

    log_likelihoods, peaks, scales = (torch.zeros_like(weights) for _ in range(3))
    grid = mixtures.pdfs, PROGRAMS_PER_PDF
    _normalize(grid, log_likelihoods, peaks, scales, weights, *runs, *scored)

    sums, counts = torch.zeros_like(model.gaussians), torch.zeros_like(model.weights)
    first_pdfs = send(arc_offsets(mixtures.codebooks, len(mixtures.sizes)), device)
    _sum_rows(
        (len(mixtures.sizes), blocks(max(mixtures.sizes), GAUSSIANS), blocks(width, COLUMNS)),
        *(sums, counts, first_pdfs, peaks, scales, *runs, *scored),
    )
    transitions = weights.new_empty(2 * mixtures.pdfs, dtype=torch.float64)
    _sum_weights((len(transitions),), transitions, weights, *runs)

    natural_sums = weights.new_zeros(len(weights) * with_natural_sums, width)
    if with_natural_sums:
        _sum_gaussians((*grid, blocks(width, COLUMNS)), natural_sums, peaks, scales, *runs, *scored)
    return GaussianPosteriors(sums, counts, log_likelihoods, natural_sums, transitions)


@triton.jit
def _entries(order: tl.tensor, start: tl.tensor, end: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """The next `ROWS` posteriors of a run, and which of them are within it."""
    places = start + tl.arange(0, ROWS)
    return tl.load(order + places, places < end, 0), places < end


@triton.jit
def _shares(
    scores: tl.tensor, peaks: tl.tensor, scales: tl.tensor, entries: tl.tensor, real: tl.tensor
) -> tl.tensor:
    """Each Gaussian's part of each posterior, from their `weighted_densities`."""
    behind = tl.minimum(scores - tl.load(peaks + entries, real, 0.0)[:, None], 0.0)
    return tl.exp(behind) * tl.load(scales + entries, real, 0.0)[:, None]


@Kernel
def _normalize(
    log_likelihoods: tl.tensor,
    peaks: tl.tensor,
    scales: tl.tensor,
    posteriors: tl.tensor,
    offsets: tl.tensor,
    order: tl.tensor,
    expanded: tl.tensor,
    rows: tl.tensor,
    gaussians: tl.tensor,
    weights: tl.tensor,
    layout: tl.tensor,
    depths: int,
) -> None:
    """For some of one state's posteriors: the weighted log-likelihood, and what `_shares` needs."""
    pdf, width = tl.program_id(0), depths * DEPTH
    begin, end = tl.load(offsets + 2 * pdf), tl.load(offsets + 2 * pdf + 2)
    for start in range(begin + tl.program_id(1) * ROWS, end, tl.num_programs(1) * ROWS):
        entries, real = _entries(order, start, end)
        own = expanded + tl.load(rows + entries, real, 0) * width
        peak, mass = mixture_densities(own, real, gaussians, weights, layout + 3 * pdf, width)
        posterior = tl.load(posteriors + entries, real, 0.0)
        tl.store(log_likelihoods + entries, posterior * (peak + tl.log(mass)), real)
        tl.store(peaks + entries, peak, real)
        tl.store(scales + entries, posterior / mass, real)


@wide_kernel
def _sum_rows(
    sums: tl.tensor,
    counts: tl.tensor,
    first_pdfs: tl.tensor,
    peaks: tl.tensor,
    scales: tl.tensor,
    offsets: tl.tensor,
    order: tl.tensor,
    expanded: tl.tensor,
    rows: tl.tensor,
    gaussians: tl.tensor,
    weights: tl.tensor,
    layout: tl.tensor,
    depths: int,
) -> None:
    """For a block of one codebook's Gaussians: a block of their sums, and their weights' counts."""
    first_pdf = tl.load(first_pdfs + tl.program_id(0))
    last_pdf = tl.load(first_pdfs + tl.program_id(0) + 1)
    size = tl.load(layout + 3 * first_pdf + 1, first_pdf < last_pdf, 0)
    first, width = tl.program_id(1) * GAUSSIANS, depths * DEPTH
    if first < size:
        members = first + tl.arange(0, GAUSSIANS)
        columns = tl.program_id(2) * COLUMNS + tl.arange(0, COLUMNS)
        present, inside = members < size, (columns < width)[None, :]
        total = tl.full([GAUSSIANS, COLUMNS], 0.0, tl.float32)
        for pdf in range(first_pdf, last_pdf):
            mixture, end = layout + 3 * pdf, tl.load(offsets + 2 * pdf + 2)
            count = tl.full([GAUSSIANS], 0.0, tl.float32)
            for start in range(tl.load(offsets + 2 * pdf), end, ROWS):
                entries, real = _entries(order, start, end)
                own = expanded + tl.load(rows + entries, real, 0) * width
                scores = weighted_densities(own, real, gaussians, weights, mixture, first, width)
                shares = _shares(scores, peaks, scales, entries, real)
                values = tl.load(own[:, None] + columns[None, :], real[:, None] & inside, 0.0)
                total = tl.dot(tl.trans(shares), values, total, input_precision=PRECISION)
                count += tl.sum(shares, 0)
            owned = counts + tl.load(mixture + 2) + members
            if tl.program_id(2) == 0:
                tl.store(owned, count, present)
        places = sums + (tl.load(layout + 3 * first_pdf) + members) * width
        tl.store(places[:, None] + columns[None, :], total, present[:, None] & inside)


@Kernel
def _sum_weights(
    transitions: tl.tensor, posteriors: tl.tensor, offsets: tl.tensor, order: tl.tensor
) -> None:
    """The total of one label's posteriors."""
    label = tl.program_id(0)
    total, end = tl.full([ROWS], 0.0, tl.float32), tl.load(offsets + label + 1)
    for start in range(tl.load(offsets + label), end, ROWS):
        entries, real = _entries(order, start, end)
        total += tl.load(posteriors + entries, real, 0.0)
    tl.store(transitions + label, tl.sum(total.to(tl.float64), 0))


@Kernel
def _sum_gaussians(
    natural_sums: tl.tensor,
    peaks: tl.tensor,
    scales: tl.tensor,
    offsets: tl.tensor,
    order: tl.tensor,
    expanded: tl.tensor,
    rows: tl.tensor,
    gaussians: tl.tensor,
    weights: tl.tensor,
    layout: tl.tensor,
    depths: int,
) -> None:
    """For some of one state's posteriors, a block of their sums of natural parameters."""
    pdf, width = tl.program_id(0), depths * DEPTH
    columns = tl.program_id(2) * COLUMNS + tl.arange(0, COLUMNS)
    mixture, inside = layout + 3 * pdf, (columns < width)[None, :]
    begin, end = tl.load(offsets + 2 * pdf), tl.load(offsets + 2 * pdf + 2)
    for start in range(begin + tl.program_id(1) * ROWS, end, tl.num_programs(1) * ROWS):
        entries, real = _entries(order, start, end)
        own, size = expanded + tl.load(rows + entries, real, 0) * width, tl.load(mixture + 1)
        total = tl.full([ROWS, COLUMNS], 0.0, tl.float32)
        for first in range(0, size, GAUSSIANS):
            scores = weighted_densities(own, real, gaussians, weights, mixture, first, width)
            members = (first + tl.arange(0, GAUSSIANS))[:, None]
            places = gaussians + (tl.load(mixture) + members) * width + columns[None, :]
            values = tl.load(places, (members < size) & inside, 0.0)
            shares = _shares(scores, peaks, scales, entries, real)
            total = tl.dot(shares, values, total, input_precision=PRECISION)
        results = natural_sums + entries[:, None] * width + columns[None, :]
        tl.store(results, total, real[:, None] & inside)
