"""VBx: clustering a sequence of embeddings with a Bayesian HMM (Landini et al., 2022).

Each state is a speaker. Its embeddings have unit variance about its mean, and the means have a
Gaussian prior about zero. Variational Bayes finds the means' posteriors and the path's in turn.
The prior of a speaker who is not needed falls to zero.
"""

from typing import NamedTuple

import numpy as np

MOST_ITERATIONS = 25
TOLERANCE = 0.01  # Nats. A smaller rise of the bound ends the iterations.
LEAST_LIKELIHOOD = 1e-100  # Relative to the best state's. It keeps some path possible.


class Paths(NamedTuple):
    """Sums over the paths of the HMM.

    Attributes:
        posteriors: [T, S], of each speaker at each step.
        draws: [S], how often each speaker is expected to be drawn from the priors.
        log_total: The log of the sum of all paths' probabilities.
    """

    posteriors: np.ndarray
    draws: np.ndarray
    log_total: float


def vbx(
    embeddings: np.ndarray,
    weights: np.ndarray,
    loops: np.ndarray,
    labels: np.ndarray,
    speaker_variance: float,
    speaker_weight: float,
) -> tuple[np.ndarray, list[float]]:
    """Return the speakers' posteriors [T, S], and the lower bound after each iteration.

    Args:
        embeddings: [T, D], centred, and scaled to unit variance within a speaker.
        weights: [T], the scale of each one's log-likelihood. It is the paper's F_A.
        loops: [T - 1], the probability that a step keeps its speaker without a new draw.
        labels: [T], the first guess at the speakers, from 0.
        speaker_variance: Of the speakers' means, in each dimension.
        speaker_weight: The scale of the cost of a speaker's mean. It is the paper's F_B.
    """
    posteriors = np.eye(labels.max() + 1)[labels]
    priors = np.full(labels.max() + 1, 1 / (labels.max() + 1))
    dimension, bounds = embeddings.shape[1], []
    for _ in range(MOST_ITERATIONS):
        counts = posteriors * weights[:, None] / speaker_weight
        variances = 1 / (1 / speaker_variance + counts.sum(0))
        means = variances[:, None] * (counts.T @ embeddings)
        squares = (means**2).sum(1) + dimension * variances  # The expected |mean|².
        scores = weights[:, None] * (embeddings @ means.T - squares / 2)
        posteriors, draws, log_total = forward_backward(scores, priors, loops)
        priors = draws / draws.sum()
        narrowing = dimension * np.log(speaker_variance / variances)
        divergences = (squares / speaker_variance - dimension + narrowing) / 2
        bounds.append(log_total - speaker_weight * float(divergences.sum()))
        if len(bounds) > 1 and bounds[-1] - bounds[-2] < TOLERANCE:
            break
    return posteriors, bounds


def forward_backward(scores: np.ndarray, priors: np.ndarray, loops: np.ndarray) -> Paths:
    """Sum over the paths that at each step keep their speaker, or draw one from the priors.

    Args:
        scores: [T, S], log-likelihoods.
    """
    peaks = scores.max(1, keepdims=True)
    likelihoods = np.exp(scores - peaks) + LEAST_LIKELIHOOD
    loops = np.r_[0.0, loops]  # The first speaker is always drawn.
    drawn = (1 - loops[:, None]) * priors
    forward, totals = np.zeros_like(scores), np.zeros(len(scores))
    for step in range(len(scores)):
        reached = (loops[step] * forward[step - 1] + drawn[step]) * likelihoods[step]
        totals[step] = reached.sum()
        forward[step] = reached / totals[step]
    likelihoods /= totals[:, None]
    backward = np.ones_like(scores)
    for step in range(len(scores) - 1, 0, -1):
        ahead = likelihoods[step] * backward[step]
        backward[step - 1] = loops[step] * ahead + drawn[step] @ ahead
    draws = (drawn * likelihoods * backward).sum(0)
    return Paths(forward * backward, draws, float(np.log(totals).sum() + peaks.sum()))
