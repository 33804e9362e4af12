"""Sums and best paths of graphs against frames: compiled on a CPU, and fused on a GPU.

Throughout, `scores` [B, T, C] holds a column per graph label, padded in T and C; `lengths` [B]
is on the CPU; and an utterance that its graph cannot cover has a total of -inf.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from sslspeech.errors import InputError
from sslspeech.fsa.graphs.arcs import FINAL, Fsa
from sslspeech.fsa.trellis import beam_search, compiled_form, lane_form, tensor_form
from sslspeech.fsa.trellis.covariances import covariances
from sslspeech.runtime.autograd import for_any_torch
from sslspeech.runtime.fused import FusedOperation
from sslspeech.runtime.threads import map_threads


def forward_backward(
    graphs: Sequence[Fsa], scores: Tensor, lengths: Tensor, beam: float = math.inf
) -> tuple[Tensor, Tensor]:
    """Each utterance's log-sum over paths [B], in float64, and the columns' posteriors [B, T, C].

    A CPU drops paths more than `beam` behind, and tries again with wider beams if none is left.
    """
    scores = _checked(graphs, scores, lengths)
    if scores.device.type != "cpu":
        return FORWARD_BACKWARD.on(scores.device)(graphs, scores, lengths)
    values, ends = scores.detach().contiguous().numpy(), lengths.long().numpy()
    occupancy, totals = np.empty_like(values), np.full(len(graphs), math.nan)

    def together(rows: np.ndarray) -> None:
        totals[rows] = lane_form.forward_backward(graphs[0], values, ends, rows, occupancy)

    def alone(b: int) -> None:
        occupancy[b] = 0.0  # By the thread that will use it, and not by one for all.
        frames, posteriors = values[b, : ends[b]], occupancy[b, : ends[b]]
        for width in _beams(beam):
            totals[b] = compiled_form.forward_backward(graphs[b], frames, posteriors, width)
            if totals[b] > -math.inf:
                break

    if len(set(graphs)) == 1 and lane_form.suits(graphs[0], *values.shape[1:]):
        by_length = ends.argsort(kind="stable")
        map_threads(together, np.array_split(by_length, math.ceil(len(ends) / lane_form.WIDTH)))
    map_threads(alone, np.flatnonzero(np.isnan(totals)).tolist())
    return torch.from_numpy(totals), torch.from_numpy(occupancy)


def viterbi(
    graphs: Sequence[Fsa], scores: Tensor, lengths: Tensor, beam: float = math.inf
) -> tuple[Tensor, Tensor]:
    """Each utterance's best total [B], in float64, and its graph's arc at each frame [B, T].

    Where there is no frame or no path, the arc is 0.
    """
    scores = _checked(graphs, scores, lengths)
    if scores.device.type != "cpu":
        return VITERBI.on(scores.device)(graphs, scores, lengths)
    values, ends = scores.detach().contiguous().numpy(), lengths.tolist()
    paths = np.zeros(values.shape[:2], np.int64)

    def one(b: int) -> float:
        frames = values[b, : ends[b]]
        for width in _beams(beam):
            total, paths[b, : ends[b]] = beam_search.best_path(graphs[b], frames, width)
            if total > -math.inf:
                break
        return total

    totals = map_threads(one, range(len(graphs)))
    return torch.tensor(totals, dtype=torch.float64), torch.from_numpy(paths)


def log_likelihood(graphs: Sequence[Fsa], scores: Tensor, lengths: Tensor) -> Tensor:
    """Return `forward_backward`'s totals, which can be differentiated twice in `scores`."""
    totals: Tensor = _LogLikelihood.apply(scores, _Batch(graphs, lengths.tolist()))[0]
    return totals


def with_posteriors(
    graphs: Sequence[Fsa], scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """Return `log_likelihood`, and the posteriors that are its gradient. They have one too."""
    batch = _Batch(graphs, lengths.tolist())
    totals, posteriors = _LogLikelihood.apply(scores, batch)
    if scores.requires_grad:
        posteriors = _Posteriors.apply(scores, posteriors, batch)
    return totals, posteriors


def check_lengths(lengths: Tensor, batch: Tensor) -> None:
    """Raise an `InputError` unless these are numbers of frames for a padded batch [B, T, ...]."""
    size, frames = batch.shape[:2]
    if lengths.shape != (size,):
        raise InputError(f"a batch of {size} needs as many lengths, not {list(lengths.shape)}")
    if wrong := [x for x in lengths.tolist() if not 0 <= x <= frames or x != int(x)]:
        raise InputError(f"a length must be a whole number up to {frames}, not {wrong[0]}")


def _checked(graphs: Sequence[Fsa], scores: Tensor, lengths: Tensor) -> Tensor:
    """Refuse a batch whose parts disagree, and return its scores in at least single precision."""
    if len(graphs) != len(scores):
        raise InputError(f"a batch of {len(scores)} needs as many graphs, not {len(graphs)}")
    check_lengths(lengths, scores)
    return scores.to(torch.promote_types(scores.dtype, torch.float32))


def _beams(beam: float) -> list[float]:
    return [beam, 4 * beam, math.inf] if beam < math.inf else [math.inf]


def _example(device: torch.device, frames: int) -> tuple[list[Fsa], Tensor, Tensor]:
    """Random graphs, one of them too large for a kernel's block, and ragged lengths."""
    random, graphs, columns = np.random.default_rng(0), [], 140
    for states in (150, 20):
        sources = np.sort(random.integers(states, size=4 * states))
        sources[0], ending = 0, random.random(len(sources)) < 0.05
        targets = np.where(ending, states, random.integers(states, size=len(sources)))
        labels = np.where(ending, FINAL, random.integers(columns, size=len(sources)))
        arcs = np.stack([sources, targets, labels]).astype(np.int32)
        graphs.append(Fsa(states + 1, arcs[0], arcs[1], arcs[2], random.normal(size=len(sources))))
    scores = torch.from_numpy(random.normal(-5, 2, (len(graphs), frames, columns))).float()
    return graphs, scores.to(device), torch.tensor([frames, frames // 2])


FORWARD_BACKWARD = FusedOperation(
    "forward-backward",
    tensor_form.forward_backward,
    "sslspeech.fsa.trellis.triton_form:forward_backward",
    _example,
)
VITERBI = FusedOperation(
    "Viterbi", tensor_form.viterbi, "sslspeech.fsa.trellis.triton_form:viterbi", _example
)


@dataclass(frozen=True)
class _Batch:
    """Graphs and lengths, in a form that `torch.func` passes on untouched."""

    graphs: Sequence[Fsa]
    lengths: list[int]


@for_any_torch
class _LogLikelihood(torch.autograd.Function):
    """The gradient of a log-sum over paths is the posterior of each score."""

    @staticmethod
    def forward(scores: Tensor, batch: _Batch) -> tuple[Tensor, Tensor]:
        return forward_backward(batch.graphs, scores, torch.tensor(batch.lengths))

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.save_for_backward(inputs[0], output[1])
        context.batch = inputs[1]
        context.mark_non_differentiable(output[1])
        context.set_materialize_grads(False)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, None]:
        scores, posteriors = context.saved_tensors
        if gradients[0] is None:
            return None, None
        if torch.is_grad_enabled():
            posteriors = _Posteriors.apply(scores, posteriors, context.batch)
        weighted = posteriors * gradients[0].to(posteriors.dtype).view(-1, 1, 1)
        return weighted.to(scores.dtype), None


@for_any_torch
class _Posteriors(torch.autograd.Function):
    """Ties posteriors to their scores, so that a loss on them has a gradient."""

    @staticmethod
    def forward(scores: Tensor, posteriors: Tensor, batch: _Batch) -> Tensor:
        return posteriors.clone()

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        context.save_for_backward(inputs[0])
        context.batch = inputs[2]

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Covariances.apply(*context.saved_tensors, gradients[0], context.batch), None, None


@for_any_torch
class _Covariances(torch.autograd.Function):
    """The gradient of posteriors, which refuses a further one rather than giving a wrong one."""

    @staticmethod
    def forward(scores: Tensor, values: Tensor, batch: _Batch) -> Tensor:
        return covariances(batch.graphs, scores, torch.tensor(batch.lengths), values)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Any) -> None:
        pass

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> NoReturn:
        raise NotImplementedError("posteriors have no second derivative in sslspeech")
