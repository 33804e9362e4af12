"""An HMM's scores by the kernels of training, with the accumulation kernel as their gradient.

The gradient of a mixture's log-density in its Gaussians' natural parameters is their posterior
times the expanded frame. Summed over the frames, that is the statistics of EM, with the incoming
gradient in place of the states' posteriors. Where that is zero, no work is done.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.models.hmm_parameters import HmmParameters
from sslspeech.models.hmm_scorer import HmmScorer, pdf_table
from sslspeech.models.mixture_kernel import share_among_gaussians
from sslspeech.models.posterior_sharing import Posteriors, gaussian_posteriors
from sslspeech.models.scoring import Scorer
from sslspeech.runtime.autograd import for_any_torch
from sslspeech.runtime.devices import send
from sslspeech.runtime.ragged import group_sum
from sslspeech.runtime.simd import PANEL
from sslspeech.runtime.threads import map_threads

NEGLIGIBLE = 1e-7  # A gradient as a share of the largest, which is about float32's rounding.
DENSE_SHARE = 0.12  # Of all frames and states. With more gradients than that, products are faster.


@dataclass(frozen=True)
class _Batch:
    """All but the differentiable inputs, in a form that `torch.func` passes on untouched."""

    hmm: HmmParameters
    scorer: Scorer
    graphs: Sequence[HmmGraph]
    lengths: list[int]

    def model(self, natural: Tensor, log_weights: Tensor, transitions: Tensor) -> HmmScorer:
        """Return the kernels' tables for these values of the parameters."""
        return HmmScorer.of_tables(self.hmm, self.scorer, natural, log_weights, transitions)


def label_scores(
    hmm: HmmParameters, frames: Tensor, lengths: Tensor, graphs: Sequence[HmmGraph]
) -> Tensor:
    """Return `HMM.label_scores` for float32 frames. They can be differentiated once."""
    scorer = hmm.mixtures.scorer(torch.float32)
    parameters = scorer.weights, hmm.mixtures.log_weights(), hmm.log_transitions()
    batch = _Batch(hmm, scorer, graphs, lengths.tolist())
    scores: Tensor = _Scores.apply(batch, frames, *(x.float() for x in parameters))
    return scores


@for_any_torch
class _Scores(torch.autograd.Function):
    @staticmethod
    def forward(batch: _Batch, frames: Tensor, *parameters: Tensor) -> Tensor:
        lengths = torch.tensor(batch.lengths)
        return batch.model(*parameters).label_scores(frames.detach(), lengths, batch.graphs)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.batch = inputs[0]
        context.save_for_backward(*inputs[1:])

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        of_frames = context.needs_input_grad[1]
        arguments = context.batch, of_frames, gradients[0], *context.saved_tensors
        frame_gradient, *others = _Gradients.apply(*arguments)
        return None, frame_gradient if of_frames else None, *others


@for_any_torch
class _Gradients(torch.autograd.Function):
    """The gradients of `_Scores`. As a function, it gets plain tensors from `torch.func`."""

    @staticmethod
    def forward(
        batch: _Batch, of_frames: bool, incoming: Tensor, frames: Tensor, *parameters: Tensor
    ) -> tuple[Tensor, ...]:
        model, rows = batch.model(*parameters), frames.detach().flatten(0, 1)
        expanded = model.scorer.expand(rows)
        pdfs, states = send(pdf_table(batch.graphs), rows.device), batch.hmm.states
        stays, entries = incoming.detach().unflatten(2, (-1, 2)).unbind(3)
        moves = incoming.detach().sum(1).view(-1, 2)
        of_transitions = group_sum(moves, pdfs.flatten(), states)
        sums, counts, natural = _shared(model, expanded, stays + entries, pdfs, of_frames)
        frame_gradient = rows.new_zeros(0)
        if of_frames:
            size = rows.shape[1]
            slopes = (
                natural[:, :size] + 2 * expanded[:, :size] * natural[:, size + 1 : 2 * size + 1]
            )
            frame_gradient = (slopes / model.scorer.gaussians.scale.float()).view_as(frames)
        return frame_gradient, sums.T, counts, of_transitions

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> NoReturn:
        raise NotImplementedError("an HMM's scores have no second derivative in sslspeech")


def _shared(
    model: HmmScorer, expanded: Tensor, gradient: Tensor, pdfs: Tensor, of_frames: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Divide the gradient [B, T, J] of the states `pdfs` [B, J] among their Gaussians.

    Returns:
        The weighted sums of expanded rows [G, K], each mixture weight's part [W] and, if the
        gradient `of_frames` is wanted, each row's weighted sum of natural parameters [B·T, K].
    """
    values, (_, frames, width) = gradient.flatten(), gradient.shape
    sizes = values.abs()
    is_kept = ~(sizes <= NEGLIGIBLE * sizes.max().nan_to_num(0.0, 0.0))  # Also true of NaN.
    if values.device.type != "cpu":
        cells = torch.nonzero(is_kept).squeeze(1)
    else:
        cells = torch.from_numpy(np.flatnonzero(is_kept.numpy()))
        if len(cells) > DENSE_SHARE * len(expanded) * model.hmm.states:
            index, kept = (
                pdfs[:, None].expand_as(gradient),
                values.where(is_kept, 0).view_as(gradient),
            )
            by_state = gradient.new_zeros(len(pdfs), frames, model.hmm.states)
            by_state = by_state.scatter_add_(2, index, kept).flatten(0, 1)
            return _shared_densely(model, expanded, by_state, of_frames)
    rows = cells // width
    posteriors = Posteriors(rows, 2 * pdfs[rows // frames, cells % width], values[cells])
    shared = gaussian_posteriors(model, expanded, posteriors, of_frames)
    natural = group_sum(shared.natural_sums, rows, len(expanded)) if of_frames else expanded[:0]
    return shared.sums, shared.counts, natural


def _shared_densely(
    model: HmmScorer, expanded: Tensor, by_state: Tensor, of_frames: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """Return what `_shared` does, on a CPU, for a gradient [B·T, P] that is seldom zero."""
    gaussians, rows, weights = model.gaussians.numpy(), expanded.numpy(), by_state.numpy()
    tables = gaussians.ravel(), model.weights.numpy(), *model.hmm.mixtures.layout
    natural = np.zeros((len(rows) if of_frames else 0, rows.shape[1]), np.float32)
    threads = torch.get_num_threads()

    def of_thread(thread: int) -> tuple[np.ndarray, np.ndarray]:
        sums, counts = np.zeros_like(gaussians), np.zeros(len(model.weights), np.float32)
        shares = np.empty((len(gaussians), PANEL), np.float32)
        for first in range(thread * PANEL, len(rows), threads * PANEL):
            panel = slice(first, first + PANEL)
            share_among_gaussians(rows[panel], *tables, weights[panel], shares, counts)
            used = shares[:, : len(rows[panel])]
            sums += used @ rows[panel]
            if of_frames:
                natural[panel] = used.T @ gaussians
        return sums, counts

    sums, counts = (
        sum(parts) for parts in zip(*map_threads(of_thread, range(threads)), strict=True)
    )
    return torch.from_numpy(sums), torch.from_numpy(counts), torch.from_numpy(natural)
