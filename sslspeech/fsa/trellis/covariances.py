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
from sslspeech.fsa.trellis.compiled_form import log_add
from sslspeech.runtime.threads import map_threads


def covariances(graphs: Sequence[Fsa], scores: Tensor, lengths: Tensor, values: Tensor) -> Tensor:
    """Return the gradient of Σ posteriors · `values` in `scores`. All three are [B, T, C]."""
    if scores.device.type != "cpu":
        return tensor_form.covariances(graphs, scores, lengths, values)
    frames, given = (x.detach().double().contiguous().numpy() for x in (scores, values))
    gradient = np.zeros_like(frames)
    ends = lengths.tolist()

    def one(b: int) -> None:
        _add_covariances(*graphs[b].arrays, frames[b, : ends[b]], given[b], gradient[b])

    map_threads(one, range(len(graphs)))
    return torch.from_numpy(gradient).to(scores.dtype)


@numba.njit(cache=True, nogil=True)
def _joined(total: float, mean: float, score: float, value: float) -> tuple[float, float]:
    """Add paths of a log score and a mean value to those of a log total and a mean."""
    if score == -math.inf:
        return total, mean
    both = log_add(total, score)
    return both, mean + math.exp(score - both) * (value - mean)


@numba.njit(cache=True, nogil=True)
def _add_covariances(
    offsets: np.ndarray,
    targets: np.ndarray,
    labels: np.ndarray,
    weights: np.ndarray,
    scores: np.ndarray,
    values: np.ndarray,
    gradient: np.ndarray,
) -> None:
    frames, states = len(scores), len(offsets) - 1
    alphas = np.full((frames + 1, states), -np.inf)
    before = np.zeros((frames + 1, states))  # The mean value of the paths into each state.
    alphas[0, 0] = 0.0
    for t in range(frames):
        for state in range(states):
            for arc in range(offsets[state], offsets[state + 1]):
                target, label = targets[arc], labels[arc]
                if label != FINAL:
                    alphas[t + 1, target], before[t + 1, target] = _joined(
                        alphas[t + 1, target],
                        before[t + 1, target],
                        alphas[t, state] + weights[arc] + scores[t, label],
                        before[t, state] + values[t, label],
                    )

    beta, after = np.full(states, -np.inf), np.zeros(states)
    total, mean = -np.inf, 0.0
    for state in range(states):
        for arc in range(offsets[state], offsets[state + 1]):
            if labels[arc] == FINAL:
                beta[state] = log_add(beta[state], weights[arc])
        total, mean = _joined(total, mean, alphas[-1, state] + beta[state], before[-1, state])
    if total == -np.inf:
        return

    for t in range(frames - 1, -1, -1):
        earlier_beta, earlier_after = np.full(states, -np.inf), np.zeros(states)
        for state in range(states):
            for arc in range(offsets[state], offsets[state + 1]):
                target, label = targets[arc], labels[arc]
                if label != FINAL:
                    onward = weights[arc] + scores[t, label] + beta[target]
                    value = values[t, label] + after[target]
                    posterior = math.exp(alphas[t, state] + onward - total)
                    gradient[t, label] += posterior * (before[t, state] + value - mean)
                    earlier_beta[state], earlier_after[state] = _joined(
                        earlier_beta[state], earlier_after[state], onward, value
                    )
        beta, after = earlier_beta, earlier_after
