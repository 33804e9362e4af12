"""One set of subwords from the phones of several languages (Zhuang and others, section 2.1)."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sslspeech.fsa.graphs import context
from sslspeech.models.hmm import HMM

BISECTIONS = 24


@torch.no_grad()
def divergences(means: Tensor, variances: Tensor, stays: Tensor) -> Tensor:
    """Return equations 1 and 2 between all pairs of left-to-right HMMs, [N, N], in nats a frame.

    Args:
        means: [N, S, D], like the diagonal `variances`.
        stays: [N, S], the probability of staying in each state.
    """
    durations = 1 / (1 - stays)
    moves = torch.stack([stays, 1 - stays], 2)
    rows = []
    for mean, variance, move, duration in zip(means, variances, moves, durations, strict=True):
        ratios = variance / variances
        emitted = 0.5 * (ratios - 1 - ratios.log() + (mean - means) ** 2 / variances).sum(2)
        moved = (move * (move / moves).log()).sum(2)
        rows.append((emitted + moved) @ (duration / duration.sum()))
    return torch.stack(rows)


def phone_distances(hmm: HMM) -> np.ndarray:
    """Return the symmetrized divergences between an HMM's single-Gaussian, context-free phones."""
    roots = hmm.tree.roots[context.NOISE + 1 :]
    gaussians = hmm.mixtures.gaussians
    pdfs = torch.from_numpy(roots[:, roots[0] >= 0]).to(hmm.device)
    directed = divergences(
        gaussians.standard_means[pdfs],
        gaussians.covariances()[pdfs],
        hmm.stay_logits[pdfs].sigmoid(),
    )
    return ((directed + directed.T) / 2).cpu().numpy()


def exemplars(
    distances: np.ndarray, counts: np.ndarray, languages: Sequence[str], clusters: int
) -> np.ndarray:
    """Return each phone's exemplar by affinity propagation, for about `clusters` exemplars.

    The preference of equation 3 is k times the log of the phone's share of all counts, so that it
    is negative like the similarities; k is found by bisection. Two phones of a language are
    further apart by the typical largest distance.
    """
    from sklearn.cluster import affinity_propagation

    same_language = np.equal.outer(np.array(languages), np.array(languages))
    np.fill_diagonal(same_language, False)
    similarities = -distances - same_language * np.median(distances.max(1))
    shares = counts / counts.sum()
    best = np.arange(len(counts))
    low, high = math.log(1e-3), math.log(1e3)
    for _ in range(BISECTIONS):
        k = math.exp((low + high) / 2)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A run that does not converge just loses to another.
            centers, labels = affinity_propagation(
                similarities,
                preference=k * np.log(shares),
                damping=0.9,
                max_iter=1000,
                convergence_iter=50,
                random_state=0,
            )
        if len(centers) and abs(len(centers) - clusters) < abs(len(set(best)) - clusters):
            best = np.asarray(centers)[labels]
        if len(centers) == clusters:
            break
        if len(centers) > clusters:
            low = math.log(k)
        else:
            high = math.log(k)
    return best
