"""From posteriors over an HMM's states to its statistics, and from those to new parameters."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from sslspeech.estimation import updates
from sslspeech.estimation.accumulation import RunningSums
from sslspeech.estimation.splitting import split_gaussians
from sslspeech.estimation.statistics import Statistics
from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.models.hmm import HMM, HmmScorer, pdf_table
from sslspeech.models.mixtures import TiedMixtures
from sslspeech.runtime.ragged import group_sum
from sslspeech.runtime.simd import LANES, add_scaled, dot
from sslspeech.runtime.threads import map_threads

MIN_POSTERIOR = 1e-5
MIN_WEIGHT_COUNT = 1e-3
FRAMES_PER_GAUSSIAN = 20  # A codebook does not grow beyond this.
ALLOCATION_POWER = 0.3
TENSOR_BLOCK_VALUES = 1 << 24


class Posteriors(NamedTuple):
    """Sparse posteriors of a batch, [E] each.

    Attributes:
        rows: Indices into the batch's frames, flattened to [B·T].
        labels: Twice the tied state, plus 1 if the frame enters it.
        weights: float32.
    """

    rows: Tensor
    labels: Tensor
    weights: Tensor

    @classmethod
    def of_occupancy(cls, occupancy: Tensor, graphs: Sequence[HmmGraph]) -> "Posteriors":
        """From forward-backward's [B, T, C]."""
        values, (_, frames, width) = occupancy.flatten(), occupancy.shape
        if values.device.type == "cpu":  # NumPy's search is several times as fast.
            cells = torch.from_numpy(np.flatnonzero(values.numpy() > MIN_POSTERIOR))
        else:
            cells = torch.nonzero(values > MIN_POSTERIOR).squeeze(1)
        rows, columns = cells // width, cells % width
        pdfs = pdf_table(graphs).to(values.device)[rows // frames, columns // 2]
        return cls(rows, 2 * pdfs + columns % 2, values[cells].float())

    def scaled(self, weights: Tensor, frames: int) -> "Posteriors":
        """Each utterance's times its own of `weights` [B], in a batch padded to `frames`."""
        return self._replace(weights=self.weights * weights.to(self.weights)[self.rows // frames])

    def blocks(self, hmm: HMM) -> Iterator["Posteriors"]:
        """Runs short enough that all their states' Gaussians can be gathered at once."""
        values = max(hmm.mixtures.sizes) * (2 * hmm.mixtures.gaussians.dimension + LANES)
        return map(Posteriors, *(x.split(max(1, TENSOR_BLOCK_VALUES // values)) for x in self))

    def to(self, device: torch.device) -> "Posteriors":
        """The same posteriors on `device`."""
        return Posteriors(*(tensor.to(device) for tensor in self))


class GaussianPosteriors(NamedTuple):
    """The result of sharing each posterior among its state's Gaussians.

    Attributes:
        sums: [G, K], weighted sums of expanded rows.
        counts: [W], the occupancy of each mixture weight.
        log_likelihoods: [E], each weighted by its posterior.
        natural_sums: [E, K], weighted sums of natural parameters for fMLLR; [0, K] unless asked.
    """

    sums: Tensor
    counts: Tensor
    log_likelihoods: Tensor
    natural_sums: Tensor


@dataclass(frozen=True)
class HmmStatistics:
    """Those of the Gaussians, the mixture weights [W], and the transitions [P, stay or enter]."""

    gaussians: Statistics
    weights: Tensor
    transitions: Tensor


class HmmAccumulator:
    """Sums the statistics of batches under one fixed model."""

    def __init__(self, model: HmmScorer) -> None:
        self.model, self._sums = model, RunningSums(model.scorer)
        self._weights = torch.zeros_like(model.hmm.mixtures.weight_logits)
        self._transitions = self._weights.new_zeros(2 * model.hmm.mixtures.pdfs)

    def add(
        self, frames: Tensor, posteriors: Posteriors, with_natural_sums: bool = False
    ) -> Tensor:
        """Add frames [B, T, D]. Returns each frame's `natural_sums` [B, T, K], if asked."""
        expanded = self.model.scorer.expand(frames.flatten(0, 1))
        posteriors = posteriors.to(frames.device)
        shared = gaussian_posteriors(self.model, expanded, posteriors, with_natural_sums)
        self._sums.add_sums(shared.sums, shared.log_likelihoods)
        self._weights += shared.counts
        self._transitions.index_add_(0, posteriors.labels, posteriors.weights.double())
        if not with_natural_sums:
            return shared.natural_sums
        by_frame = group_sum(shared.natural_sums, posteriors.rows, len(expanded))
        return by_frame.view(*frames.shape[:2], -1)

    def statistics(self) -> HmmStatistics:
        """Everything added so far."""
        return HmmStatistics(self._sums.statistics(), self._weights, self._transitions.view(-1, 2))


def gaussian_posteriors(
    model: HmmScorer, expanded: Tensor, posteriors: Posteriors, with_natural_sums: bool
) -> GaussianPosteriors:
    """Divide each posterior among its state's Gaussians, in the form that suits the device."""
    on_cpu = expanded.device.type == "cpu"
    form = compiled_gaussian_posteriors if on_cpu else tensor_gaussian_posteriors
    return form(model, expanded, posteriors, with_natural_sums)


def tensor_gaussian_posteriors(
    model: HmmScorer, expanded: Tensor, posteriors: Posteriors, with_natural_sums: bool
) -> GaussianPosteriors:
    """Each posterior's Gaussians are gathered into a padded block."""
    mixtures, width = model.hmm.mixtures, expanded.shape[1]
    sums, counts = torch.zeros_like(model.gaussians), torch.zeros_like(model.weights)
    totals, natural_sums = [], [expanded.new_zeros(0, width)]
    for rows, labels, weights in posteriors.blocks(model.hmm):
        *padded, absent = mixtures.padded(labels // 2)
        members, owned = (x.flatten() for x in padded)
        gaussians = model.gaussians.index_select(0, members).view(*absent.shape, width)
        frames = expanded.index_select(0, rows).unsqueeze(1)
        log_weights = model.weights.index_select(0, owned).view_as(absent).log()
        scores = ((gaussians * frames).sum(2) + log_weights).masked_fill(absent, -math.inf)
        shares = (scores.softmax(1) * weights.unsqueeze(1)).unsqueeze(2)
        sums.index_add_(0, members, (shares * frames).flatten(0, 1))
        counts.index_add_(0, owned, shares.flatten())
        totals.append(weights * scores.logsumexp(1))
        natural_sums += [(shares * gaussians).sum(1)] if with_natural_sums else []
    return GaussianPosteriors(sums, counts, torch.cat(totals), torch.cat(natural_sums))


def compiled_gaussian_posteriors(
    model: HmmScorer, expanded: Tensor, posteriors: Posteriors, with_natural_sums: bool
) -> GaussianPosteriors:
    """Each thread takes its own codebooks, so the number of threads changes no sum."""
    count, threads, mixtures = len(posteriors.rows), torch.get_num_threads(), model.hmm.mixtures
    sums, counts = torch.zeros_like(model.gaussians), torch.zeros_like(model.weights)
    natural_sums = torch.zeros(count * with_natural_sums, sums.shape[1])
    shared = GaussianPosteriors(sums, counts, torch.zeros(count), natural_sums)
    tensors = (expanded, model.gaussians, model.weights, *posteriors, *shared)
    arrays = [x.contiguous().view(-1).numpy() for x in tensors]
    thread_of = mixtures.codebooks % threads
    map_threads(
        lambda thread: _accumulate_gaussians(
            *arrays, *mixtures.layout, sums.shape[1], thread_of == thread
        ),
        range(threads),
    )
    return shared


@numba.njit(cache=True, nogil=True, error_model="numpy")
def _accumulate_gaussians(
    expanded: np.ndarray,
    gaussians: np.ndarray,
    mixture_weights: np.ndarray,
    rows: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    sums: np.ndarray,
    counts: np.ndarray,
    totals: np.ndarray,
    natural_sums: np.ndarray,
    first_gaussians: np.ndarray,
    sizes: np.ndarray,
    first_weights: np.ndarray,
    width: int,
    taken: np.ndarray,
) -> None:
    scores = np.empty(sizes.max(), np.float32)
    for e in np.flatnonzero(taken[labels >> 1]):
        pdf, row = labels[e] >> 1, rows[e] * width
        first, owned, peak, total = first_gaussians[pdf], first_weights[pdf], -np.inf, 0.0
        for m in range(sizes[pdf]):
            scores[m] = dot(expanded, row, gaussians, (first + m) * width, width)
            peak = max(peak, scores[m])
        for m in range(sizes[pdf]):
            behind = np.float32(scores[m] - peak)
            scores[m] = np.exp(behind) * mixture_weights[owned + m] if behind > -40 else 0.0
            total += scores[m]
        totals[e] = weights[e] * (peak + np.log(total))
        for m in range(sizes[pdf]):
            if scores[m] > 1e-7 * total:
                part, at = np.float32(weights[e] * scores[m] / total), (first + m) * width
                counts[owned + m] += part
                for k in range(0, width, LANES):
                    add_scaled(sums, at + k, expanded, row + k, part)
                for k in range(0, width if len(natural_sums) else 0, LANES):
                    add_scaled(natural_sums, e * width + k, gaussians, at + k, part)


@torch.no_grad()
def reestimate(hmm: HMM, statistics: HmmStatistics) -> updates.Estimate:
    """The EM update, in place. A state that was never visited keeps its Gaussians."""
    mixtures = hmm.mixtures
    estimate = updates.maximize(mixtures.gaussians, statistics.gaussians)
    mixtures.gaussians.assign(estimate.means, estimate.covariances)
    weights = updates.shares(mixtures, statistics.weights + MIN_WEIGHT_COUNT)
    mixtures.weight_logits.copy_(weights.log())
    stays, entries = (statistics.transitions + 1).log().unbind(1)
    hmm.stay_logits.copy_(stays - entries)
    return estimate


@torch.no_grad()
def mix_up(hmm: HMM, occupancy: Tensor, total: int, generator: torch.Generator) -> None:
    """Split toward `total` Gaussians, shared among the codebooks by a root of their occupancy."""
    old = hmm.mixtures
    frames = np.add.reduceat(occupancy.cpu().numpy(), np.cumsum([0, *old.sizes[:-1]]))
    shares, most = frames**ALLOCATION_POWER, np.maximum(1, frames // FRAMES_PER_GAUSSIAN)
    wanted = np.minimum(np.round(total * shares / shares.sum()), most).astype(int).tolist()
    split = split_gaussians(old.gaussians, occupancy, old.sizes, wanted, generator)

    new = TiedMixtures(split.gaussians, split.sizes, old.codebooks)
    shift = torch.from_numpy(old.layout.first_weights - old.layout.first_gaussians).to(hmm.device)
    inherited = old.log_weights()[shift[new.owners] + split.sources[new.members]]
    new.weight_logits.copy_(inherited + split.log_shares[new.members])
    hmm.mixtures = new
