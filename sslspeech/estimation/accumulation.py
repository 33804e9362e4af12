"""The E step: rows in, statistics out, a block at a time."""

import math

import numpy as np
import torch
from torch import Tensor

from sslspeech.estimation.posterior_kernel import cutoff, sums_of_runs, weighted_sums
from sslspeech.estimation.statistics import Accumulators, Statistics
from sslspeech.models.covariance import Covariance
from sslspeech.models.gmm import GMMBank
from sslspeech.models.scoring import Scorer
from sslspeech.runtime.precision import exact_products


class RunningSums:
    """Float64 totals of blocks of expanded rows, on their way to becoming `Statistics`."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer = scorer
        empty = Statistics.zeros(scorer.gaussians)
        self._sums = empty.sums.new_zeros(scorer.weights.T.shape)
        self._tied_squares = empty.squares
        self._log_likelihood = empty.log_likelihood

    def add(self, scores: Tensor, expanded: Tensor) -> None:
        """Add expanded rows [N, K], each shared among the Gaussians by softmax of `scores`."""
        gaussians, on_cpu = self._scorer.gaussians, scores.device.type == "cpu"
        with exact_products(scores.device):
            self.add_sums(*(weighted_sums if on_cpu else dense_weighted_sums)(scores, expanded))
            if gaussians.covariance.is_tied:
                rows = expanded[:, : gaussians.dimension]
                self._tied_squares += gaussians.covariance.outer(rows, rows)

    def add_sums(self, sums: Tensor, log_likelihoods: Tensor) -> None:
        """Add expanded rows that are already weighted and summed, [G, K]."""
        self._sums += sums
        self._log_likelihood += log_likelihoods.sum(dtype=torch.float64)

    def statistics(self) -> Statistics:
        """Everything added so far."""
        gaussians = self._scorer.gaussians
        size = gaussians.dimension
        tied = gaussians.covariance.is_tied
        squares = self._tied_squares if tied else self._scorer.squares(self._sums)
        return Statistics(self._sums[:, size], self._sums[:, :size], squares, self._log_likelihood)


def dense_weighted_sums(scores: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """`weighted_sums` as a product on any device, with the same cutoff and no synchronization."""
    peaks, floor = scores.amax(1, keepdim=True), cutoff(scores.dtype)
    weights = (scores - peaks).clamp_(min=floor - 1).exp_()
    totals = torch.threshold_(weights, math.exp(floor), 0.0).sum(1, keepdim=True)
    return weights.T @ (rows / totals), peaks + totals.log()


@torch.no_grad()
def accumulate(
    bank: GMMBank, features: Tensor, labels: Tensor | None = None, scorer: Scorer | None = None
) -> Accumulators:
    """Statistics of a batch (equation 9 of the 2009 paper), in memory independent of its size.

    Args:
        bank: The model that gives the posteriors.
        features: [N, D], float32 or float64, finite, on the bank's device.
        labels: [N] class indices, or None for unlabeled rows.
        scorer: The bank's for that dtype, if one is at hand.
    """
    form = fused_statistics if features.device.type == "cpu" else blocked_statistics
    free, *constrained = form(bank, scorer or bank.scorer(features.dtype), features, labels)
    empty = Statistics.zeros(bank.gaussians)
    if constrained:
        return Accumulators(constrained[0], free, empty)
    return Accumulators(empty, empty, free)


def blocked_statistics(
    bank: GMMBank, scorer: Scorer, features: Tensor, labels: Tensor | None
) -> list[Statistics]:
    """By posteriors over all Gaussians; with labels, also over those of each row's class."""
    free, constrained = RunningSums(scorer), RunningSums(scorer)
    for index, (expanded, scores) in enumerate(scorer.blocks(features)):
        free.add(scores, expanded)
        if labels is not None:
            own = labels.narrow(0, index * scorer.block_rows, len(scores))
            constrained.add(scores.masked_fill_(own[:, None] != bank.owners, -math.inf), expanded)
    return [free.statistics(), *([] if labels is None else [constrained.statistics()])]


def fused_statistics(
    bank: GMMBank, scorer: Scorer, features: Tensor, labels: Tensor | None
) -> list[Statistics]:
    """`blocked_statistics` by one kernel, on the CPU."""
    kinds, size, kind = 1 + (labels is not None), features.shape[1], scorer.gaussians.covariance
    sums, totals = np.zeros((kinds, *scorer.weights.shape[::-1])), np.zeros(kinds)
    products = np.zeros((size if kind is Covariance.TIED else 1, size))
    for run in sums_of_runs(scorer, bank.components, features, labels):
        sums += run.sums
        totals += run.log_likelihoods
        products += run.squares
    tied = torch.from_numpy(products[None] if kind.is_matrix else products)
    if kind.is_tied:
        totals -= 0.5 * float((scorer.precisions * tied).sum())
    return [
        Statistics(
            own[:, size], own[:, :size], tied if kind.is_tied else scorer.squares(own), total
        )
        for own, total in zip(torch.from_numpy(sums), torch.from_numpy(totals), strict=True)
    ]
