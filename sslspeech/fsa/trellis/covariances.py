"""The gradient of posteriors, by forward-backward in the expectation semiring.

Give each score a value, and each path the sum of its values. The gradient of Σ posteriors · values
in a score is then the covariance, over paths, of that sum with the path's use of the score.
"""

import math
from collections.abc import Sequence

import numba
import numpy as np
import torch
from torch import Tensor

from sslspeech.fsa.graphs.arcs import FINAL, Fsa
from sslspeech.fsa.trellis import tensor_form
from sslspeech.fsa.trellis.compiled_form import NEGLIGIBLE, forward
from sslspeech.runtime.simd import wide_exp
from sslspeech.runtime.threads import map_threads


def covariances(graphs: Sequence[Fsa], scores: Tensor, lengths: Tensor, values: Tensor) -> Tensor:
    """Return the gradient of Σ posteriors · `values` in `scores`. All three are [B, T, C]."""
    if scores.device.type != "cpu":
        return tensor_form.covariances(graphs, scores, lengths, values)
    precision = torch.promote_types(scores.dtype, torch.float32)
    frames, given = (x.detach().to(precision).contiguous().numpy() for x in (scores, values))
    gradient = np.zeros_like(frames)
    ends = lengths.tolist()

    def one(b: int) -> None:
        _add_covariances(*graphs[b].arrays, frames[b, : ends[b]], given[b], gradient[b])

    map_threads(one, range(len(graphs)))
    return torch.from_numpy(gradient).to(scores.dtype)


@numba.njit(cache=True, nogil=True, fastmath={"contract"}, error_model="numpy")
def _add_covariances(
    offsets: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    scores: np.ndarray,
    values: np.ndarray,
    gradient: np.ndarray,
) -> None:
    """Find the paths' mean values after each state, and then before it, from arcs' posteriors."""
    frames, states = len(scores), len(offsets) - 1
    alphas, endings, total = forward(offsets, targets, labels, weights, scores, math.inf)
    if total == -np.inf:
        return
    least = NEGLIGIBLE[scores.itemsize // 8]
    shares, after = np.zeros((frames + 1, states)), np.zeros((frames + 1, states))
    shares[frames] = np.exp(endings - total)  # Each state's posterior.

    def posterior_of(t: int, state: int, arc: int) -> float:
        target = targets[arc]
        if labels[arc] == FINAL or not shares[t + 1, target] > least:
            return 0.0
        behind = alphas[t, state] + weights[arc] + scores[t, labels[arc]] - alphas[t + 1, target]
        return shares[t + 1, target] * wide_exp(min(behind, 0.0))

    for t in range(frames - 1, -1, -1):
        for state in range(states):
            if alphas[t, state] == -np.inf:
                continue
            for arc in range(offsets[state], offsets[state + 1]):
                posterior = posterior_of(t, state, arc)
                if posterior > 0:
                    shares[t, state] += posterior
                    onward = values[t, labels[arc]] + after[t + 1, targets[arc]]
                    after[t, state] += posterior * onward
            if shares[t, state]:
                after[t, state] /= shares[t, state]

    mean, before_sums = after[0, 0], np.zeros(states)  # Each is weighted by its state's posterior.
    for t in range(frames):
        following = np.zeros(states)
        for state in range(states):
            if not shares[t, state] > least:
                continue
            before = before_sums[state] / shares[t, state]
            for arc in range(offsets[state], offsets[state + 1]):
                posterior = posterior_of(t, state, arc)
                if posterior > 0:
                    target, so_far = targets[arc], before + values[t, labels[arc]]
                    following[target] += posterior * so_far
                    gradient[t, labels[arc]] += posterior * (so_far + after[t + 1, target] - mean)
        before_sums = following
