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
    """Equations 1 and 2 between all pairs of left-to-right HMMs, [N, N], in nats per frame.

    Args:
        means: [N, S, D], like the diagonal `variances`.
        stays: [N, S], the probability of staying in each state.
    """
    durations = 1 / (1 - stays)
    moves = torch.stack([stays, 1 - stays], 2)
    rows = []
    for mean, variance, move, own in zip(means, variances, moves, durations, strict=True):
        ratios = variance / variances
        emitted = 0.5 * (ratios - 1 - ratios.log() + (mean - means) ** 2 / variances).sum(2)
        rows.append((emitted + (move * (move / moves).log()).sum(2)) @ (own / own.sum()))
    return torch.stack(rows)


def phone_distances(hmm: HMM) -> np.ndarray:
    """The symmetrized divergences between an HMM's single-Gaussian, context-free phones."""
    roots, gaussians = hmm.tree.roots[context.NOISE + 1 :], hmm.mixtures.gaussians
    pdfs = torch.from_numpy(roots[:, roots[0] >= 0]).to(hmm.device)
    found = divergences(
        gaussians.means[pdfs], gaussians.covariances()[pdfs], hmm.stay_logits[pdfs].sigmoid()
    )
    return ((found + found.T) / 2).cpu().numpy()


def exemplars(
    distances: np.ndarray, counts: np.ndarray, languages: Sequence[str], clusters: int
) -> np.ndarray:
    """Each phone's exemplar by affinity propagation, for about `clusters` of them.

    The preference of equation 3 is k times the log of the phone's share of all counts, so that it
    is negative like the similarities; k is found by bisection. Two phones of a language are
    further apart by the typical largest distance.
    """
    from sklearn.cluster import affinity_propagation

    same = np.equal.outer(np.array(languages), np.array(languages)) & ~np.eye(
        len(counts), dtype=bool
    )
    similarities, shares = -distances - same * np.median(distances.max(1)), counts / counts.sum()
    best, low, high = np.arange(len(counts)), math.log(1e-3), math.log(1e3)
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
        low, high = (math.log(k), high) if len(centers) > clusters else (low, math.log(k))
    return best
