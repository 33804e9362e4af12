"""The E step: rows in, statistics out, a block at a time."""

import math

import numpy as np
import torch
from torch import Tensor

from sslspeech.errors import InputError
from sslspeech.estimation.objectives import Objective, with_margins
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
    bank: GMMBank,
    features: Tensor,
    labels: Tensor | None = None,
    *,
    objective: Objective | None = None,
    scorer: Scorer | None = None,
) -> Accumulators:
    """Return the statistics of a batch of rows, in memory that does not grow with the batch.

    This is the E step, equation 9 of the 2009 paper. The results of several batches add up with
    `+`, and `Objective.update` then takes the M step.

    Args:
        bank: The model that gives the posteriors.
        features: [N, D], float32 or float64, finite, on the bank's device.
        labels: [N] class indices, or None for unlabeled rows.
        objective: One whose `margins` are to be added in the denominator.
        scorer: The bank's own for that dtype, if one is at hand.

    Raises:
        InputError: If the shapes do not fit the bank.

    Examples:
        >>> bank = sslspeech.GMMBank.random(components=[1, 1], dimension=1)
        >>> rows, labels = torch.arange(20.0)[:, None], torch.arange(20) // 10
        >>> statistics = sslspeech.accumulate(bank, rows, labels)
        >>> _ = sslspeech.Objective("mle").update(bank, statistics)
        >>> bank.gaussians.standard_means.flatten().tolist()
        [4.5, 14.5]
    """
    dimension = bank.gaussians.dimension
    if features.shape[1:] != (dimension,) or not features.is_floating_point():
        raise InputError(f"features must be floats [N, {dimension}], not {list(features.shape)}")
    if labels is not None and labels.shape != features.shape[:1]:
        raise InputError(f"labels must be [{len(features)}], not {list(labels.shape)}")
    features = features.detach().to(torch.promote_types(features.dtype, torch.float32))
    scorer = scorer or bank.scorer(features.dtype)
    boosting = objective if objective and objective.has_margins and labels is not None else None
    if features.device.type == "cpu" and not boosting:
        free, *constrained = fused_statistics(bank, scorer, features, labels)
    else:
        free, *constrained = blocked_statistics(bank, scorer, features, labels, boosting)
    empty = Statistics.zeros(bank.gaussians)
    if constrained:
        return Accumulators(constrained[0], free, empty)
    return Accumulators(empty, empty, free)


def blocked_statistics(
    bank: GMMBank,
    scorer: Scorer,
    features: Tensor,
    labels: Tensor | None,
    boosting: Objective | None = None,
) -> list[Statistics]:
    """Return the statistics over all Gaussians and, with labels, those over each row's class."""
    free, constrained = RunningSums(scorer), RunningSums(scorer)
    for index, (expanded, scores) in enumerate(scorer.blocks(features)):
        if labels is None:
            free.add(scores, expanded)
            continue
        block_labels = labels.narrow(0, index * scorer.block_rows, len(scores))
        is_wrong = block_labels[:, None] != bank.owners
        free.add(with_margins(scores, boosting, ~is_wrong) if boosting else scores, expanded)
        constrained.add(scores.masked_fill_(is_wrong, -math.inf), expanded)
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
