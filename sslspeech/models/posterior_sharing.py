"""Posteriors over an HMM's states, and sharing each among its state's Gaussians."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numba
import numpy as np
import torch
from torch import Tensor

from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.models.hmm_parameters import HmmParameters
from sslspeech.models.hmm_scorer import HmmScorer, example_scoring, pdf_table
from sslspeech.runtime.devices import send
from sslspeech.runtime.fused import FusedOperation
from sslspeech.runtime.ragged import group_sum
from sslspeech.runtime.simd import LANES, add_scaled, dot
from sslspeech.runtime.threads import map_threads

MIN_POSTERIOR = 1e-5
SEARCHED_AT_ONCE = 1 << 19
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
        """From forward-backward's [B, T, C].

        To count the likely cells would be to wait for a GPU. So where the fused kernels will
        accumulate, every cell stays, and the unlikely ones get a weight of zero.
        """
        values, (size, frames, width) = occupancy.flatten(), occupancy.shape
        table = send(_label_table(graphs), values.device)
        if ACCUMULATION.is_fused_on(values.device):
            rows = torch.arange(size * frames, device=values.device).unsqueeze(1).expand(-1, width)
            labels = table.unsqueeze(1).expand(-1, frames, -1)
            return cls(rows.flatten(), labels.flatten(), values.float()).likely()
        if values.device.type == "cpu":
            return cls(*map(torch.from_numpy, _likely_cells(occupancy.numpy(), table.numpy())))
        cells = torch.nonzero(values > MIN_POSTERIOR).squeeze(1)
        rows = cells // width
        return cls(rows, table[rows // frames, cells % width], values[cells].float())

    @classmethod
    def of_paths(cls, paths: Tensor, graphs: Sequence[HmmGraph]) -> "Posteriors":
        """From the arc that each frame takes in its graph, [B, T]; -1 where it takes none."""
        table = np.zeros((len(graphs), max(len(x.fsa.labels) for x in graphs)), np.int64)
        for row, graph in zip(table, graphs, strict=True):
            labels = graph.fsa.labels.clip(min=0)
            row[: len(labels)] = 2 * graph.pdfs[labels >> 1] + (labels & 1)
        labels_there = send(table, paths.device).gather(1, paths.clamp(min=0)).flatten()
        rows = torch.arange(len(labels_there), device=paths.device)
        return cls(rows, labels_there, (paths >= 0).flatten().float()).likely()

    def likely(self) -> "Posteriors":
        """Without the negligible ones. A GPU gives them a weight of zero, which needs no wait."""
        if self.weights.device.type != "cpu":
            return self._replace(weights=torch.threshold(self.weights, MIN_POSTERIOR, 0.0))
        kept = self.weights > MIN_POSTERIOR
        return Posteriors(*(x[kept] for x in self))

    def scaled(self, weights: Tensor, frames: int) -> "Posteriors":
        """Each utterance's times its own of `weights` [B], in a batch padded to `frames`."""
        weights = send(weights.to(self.weights.dtype), self.weights.device)
        return self._replace(weights=self.weights * weights[self.rows // frames])

    def by_label(self, pdfs: int) -> Tensor:
        """The total weight of each label, [2 P] in float64."""
        return group_sum(self.weights.double(), self.labels, 2 * pdfs)

    def blocks(self, hmm: HmmParameters) -> Iterator["Posteriors"]:
        """Runs short enough that all their states' Gaussians can be gathered at once."""
        values = max(hmm.mixtures.sizes) * (2 * hmm.mixtures.gaussians.dimension + LANES)
        return map(Posteriors, *(x.split(max(1, TENSOR_BLOCK_VALUES // values)) for x in self))

    def to(self, device: torch.device) -> "Posteriors":
        """The same posteriors on `device`."""
        return Posteriors(*(send(tensor, device) for tensor in self))


def _label_table(graphs: Sequence[HmmGraph]) -> np.ndarray:
    """Return the model's label for each column of each graph's scores, [B, C]."""
    return (2 * pdf_table(graphs).numpy()[..., None] + np.arange(2)).reshape(len(graphs), -1)


def _likely_cells(occupancy: np.ndarray, table: np.ndarray) -> list[np.ndarray]:
    """Rows, labels and weights. NumPy is several times as fast as torch here."""
    (_, frames, width), values = occupancy.shape, occupancy.ravel()

    def of_part(start: int) -> np.ndarray:
        return start + np.flatnonzero(values[start : start + SEARCHED_AT_ONCE] > MIN_POSTERIOR)

    cells = np.concatenate(map_threads(of_part, range(0, len(values), SEARCHED_AT_ONCE)))
    rows, columns = np.divmod(cells, width)
    return [rows, table[rows // frames, columns], values[cells].astype(np.float32)]


class GaussianPosteriors(NamedTuple):
    """The result of sharing each posterior among its state's Gaussians.

    Attributes:
        sums: [G, K], weighted sums of expanded rows.
        counts: [W], the occupancy of each mixture weight.
        log_likelihoods: [E], each weighted by its posterior.
        natural_sums: [E, K], weighted sums of natural parameters for fMLLR; [0, K] unless asked.
        transitions: [2 P], the occupancy of each label, in float64.
    """

    sums: Tensor
    counts: Tensor
    log_likelihoods: Tensor
    natural_sums: Tensor
    transitions: Tensor


def gaussian_posteriors(
    model: HmmScorer, expanded: Tensor, posteriors: Posteriors, with_natural_sums: bool
) -> GaussianPosteriors:
    """Divide each posterior among its state's Gaussians, in the form that suits the device."""
    on_cpu = expanded.device.type == "cpu"
    form = compiled_gaussian_posteriors if on_cpu else ACCUMULATION.on(expanded.device)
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
    transitions = posteriors.by_label(mixtures.pdfs)
    return GaussianPosteriors(sums, counts, torch.cat(totals), torch.cat(natural_sums), transitions)


def _example(device: torch.device, frames: int) -> tuple[HmmScorer, Tensor, Posteriors, bool]:
    (model, speech, _), generator = example_scoring(device, frames), torch.Generator()
    expanded, shape = model.scorer.expand(speech.flatten(0, 1)), (12 * frames,)
    rows = torch.randint(len(expanded), shape, generator=generator.manual_seed(0))
    labels = torch.randint(2 * model.hmm.mixtures.pdfs, shape, generator=generator)
    weights = torch.rand(shape, generator=generator).sub(0.1).clamp(min=0)
    return model, expanded, Posteriors(rows, labels, weights).to(device), True


ACCUMULATION = FusedOperation(
    "accumulation",
    tensor_gaussian_posteriors,
    "sslspeech.models.posterior_triton:gaussian_posteriors",
    _example,
)


def compiled_gaussian_posteriors(
    model: HmmScorer, expanded: Tensor, posteriors: Posteriors, with_natural_sums: bool
) -> GaussianPosteriors:
    """Each thread takes its own codebooks, so the number of threads changes no sum."""
    count, threads, mixtures = len(posteriors.rows), torch.get_num_threads(), model.hmm.mixtures
    sums, counts = torch.zeros_like(model.gaussians), torch.zeros_like(model.weights)
    natural_sums = torch.zeros(count * with_natural_sums, sums.shape[1])
    shared = sums, counts, torch.zeros(count), natural_sums
    tensors = (expanded, model.gaussians, model.weights, *posteriors, *shared)
    arrays = [x.contiguous().view(-1).numpy() for x in tensors]
    thread_of = mixtures.codebooks % threads
    map_threads(
        lambda thread: _accumulate_gaussians(
            *arrays, *mixtures.layout, sums.shape[1], thread_of == thread
        ),
        range(threads),
    )
    return GaussianPosteriors(*shared, posteriors.by_label(mixtures.pdfs))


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
