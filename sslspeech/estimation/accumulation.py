"""The E step: rows in, statistics out, a block at a time."""

import math

import torch
from torch import Tensor

from sslspeech.estimation.posterior_kernel import weighted_sums
from sslspeech.estimation.statistics import Accumulators, Statistics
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
        self.add_sums(*weighted_sums(scores, expanded))
        gaussians = self._scorer.gaussians
        if gaussians.covariance.is_tied:
            rows = expanded[:, : gaussians.dimension]
            with exact_products(rows.device):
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


@torch.no_grad()
def accumulate(bank: GMMBank, features: Tensor, labels: Tensor | None = None) -> Accumulators:
    """Statistics of a batch (equation 9 of the 2009 paper), in memory independent of its size.

    Args:
        bank: The model that gives the posteriors.
        features: [N, D], float32 or float64, finite, on the bank's device.
        labels: [N] class indices, or None for unlabeled rows.
    """
    scorer = bank.scorer(features.dtype)
    free, constrained = RunningSums(scorer), RunningSums(scorer)
    for index, (expanded, scores) in enumerate(scorer.blocks(features)):
        free.add(scores, expanded)
        if labels is not None:
            own = labels.narrow(0, index * scorer.block_rows, len(scores))
            constrained.add(scores.masked_fill_(own[:, None] != bank.owners, -math.inf), expanded)

    empty = Statistics.zeros(bank.gaussians)
    if labels is None:
        return Accumulators(empty, empty, free.statistics())
    return Accumulators(constrained.statistics(), free.statistics(), empty)
