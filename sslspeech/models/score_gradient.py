"""An HMM's scores by the kernels of training, with the accumulation kernel as their gradient.

The gradient of a mixture's log-density in its Gaussians' natural parameters is their posterior
times the expanded frame. Summed over the frames, that is the statistics of EM, with the incoming
gradient in place of the states' posteriors. Most of that is zero, which saves the work.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import torch
from torch import Tensor

from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.models.hmm import HMM, HmmScorer
from sslspeech.models.posterior_sharing import Posteriors, gaussian_posteriors
from sslspeech.models.scoring import Scorer
from sslspeech.runtime.autograd import for_any_torch
from sslspeech.runtime.ragged import group_sum


@dataclass(frozen=True)
class _Batch:
    """All but the differentiable inputs, in a form that `torch.func` passes on untouched."""

    hmm: HMM
    scorer: Scorer
    graphs: Sequence[HmmGraph]
    lengths: list[int]

    def model(self, natural: Tensor, log_weights: Tensor, transitions: Tensor) -> HmmScorer:
        """Return the kernels' tables for these values of the parameters."""
        return HmmScorer.of_tables(self.hmm, self.scorer, natural, log_weights, transitions)


def label_scores(hmm: HMM, frames: Tensor, lengths: Tensor, graphs: Sequence[HmmGraph]) -> Tensor:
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
        cells = Posteriors.of_gradient(incoming.detach(), batch.graphs)
        shared = gaussian_posteriors(model, expanded, cells, of_frames)
        frame_gradient = rows.new_zeros(0)
        if of_frames:
            size, natural = rows.shape[1], group_sum(shared.natural_sums, cells.rows, len(rows))
            slopes = (
                natural[:, :size] + 2 * expanded[:, :size] * natural[:, size + 1 : 2 * size + 1]
            )
            frame_gradient = (slopes / model.scorer.gaussians.scale.float()).view_as(frames)
        return frame_gradient, shared.sums.T, shared.counts, shared.transitions.view(-1, 2).float()

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> NoReturn:
        raise NotImplementedError("an HMM's scores have no second derivative in sslspeech")
