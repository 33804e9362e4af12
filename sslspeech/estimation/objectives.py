"""Training objectives, as weights on three accumulators."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from sslspeech.errors import InputError
from sslspeech.estimation import updates
from sslspeech.estimation.statistics import Accumulators, Statistics
from sslspeech.models.gaussians import Gaussians
from sslspeech.models.gmm import GMMBank

# The settings that each objective takes.
SETTINGS = {
    "mle": (),
    "mmi": (),
    "i_smoothing": ("tau",),
    "h_criterion": ("h",),
    "hybrid": ("alpha", "tau", "unlabeled_weights", "transductive"),
    "generative": ("alpha", "transductive"),
}


@dataclass(frozen=True)
class Objective:
    """log P(X_L | Y_L) - h · log P(X_L) + α · log P(X_U), plus priors on the parameters.

    Attributes:
        name: A key of `SETTINGS`. Settings that it does not take must keep their default.
        alpha: Weight of the unlabeled rows.
        tau: I-smoothing: pseudo-observations per Gaussian at its maximum-likelihood estimate.
        h: Weight of the denominator in the H-criterion; 0 is MLE and 1 is MMI.
        unlabeled_weights: Let unlabeled rows move the hybrid objective's mixture weights.
        transductive: The rows to be classified join the unlabeled rows.
    """

    name: str
    alpha: float = 0.0
    tau: float = 0.0
    h: float = 1.0
    unlabeled_weights: bool = False
    transductive: bool = False

    def __post_init__(self) -> None:
        if self.name not in SETTINGS:
            raise InputError(f"objective must be one of {', '.join(SETTINGS)}, not {self.name!r}")
        for setting, most in (("alpha", 1e6), ("tau", 1e9), ("h", 1.0)):
            value = getattr(self, setting)
            if isinstance(value, str | None) or not 0 <= value <= most:
                raise InputError(f"{setting} must be a number from 0 to {most:g}, not {value!r}")
        for setting, value in vars(self).items():
            taken = setting == "name" or self.takes(setting)
            if not taken and value != getattr(Objective, setting):
                raise InputError(f"objective {self.name} does not take {setting}")

    def takes(self, setting: str) -> bool:
        """Whether `setting` has a meaning in this objective."""
        return setting in SETTINGS[self.name]

    def with_settings(self, **settings: Any) -> "Objective":
        """The same objective with other settings."""
        return replace(self, **settings)

    def describe(self) -> str:
        """A short name for tables and logs, such as `hybrid, α = 0.2`."""
        parts = [f"transductive {self.name}" if self.transductive else self.name]
        for setting, symbol in (("alpha", "α"), ("tau", "τ"), ("h", "h")):
            if self.takes(setting) and (setting != "tau" or self.tau or self.name != "hybrid"):
                parts.append(f"{symbol} = {getattr(self, setting):g}")
        return ", ".join(parts)

    def with_alpha(self, alpha: float) -> "Objective":
        """The same objective at another α."""
        return replace(self, alpha=alpha)

    @property
    def denominator_weight(self) -> float:
        """h in the formula above."""
        return 0.0 if self.name in ("mle", "generative") else self.h

    def combine(self, accumulators: Accumulators) -> Statistics:
        """The weighted statistics, whose `log_likelihood` is the objective without priors."""
        parts = accumulators.numerator, accumulators.denominator, accumulators.unlabeled
        return Statistics(*map(self._weighted, *(part.tensors() for part in parts)))

    def log_likelihood(self, accumulators: Accumulators) -> Tensor:
        """That of `combine`, alone."""
        parts = accumulators.numerator, accumulators.denominator, accumulators.unlabeled
        return self._weighted(*(part.log_likelihood for part in parts))

    def _weighted(self, numerator: Tensor, denominator: Tensor, unlabeled: Tensor) -> Tensor:
        labeled = numerator.sub(denominator, alpha=self.denominator_weight)
        return labeled.add_(unlabeled, alpha=self.alpha)

    def of_rows(self, bank: GMMBank, features: Tensor, labels: Tensor | None) -> Tensor:
        """The objective of one batch without priors, differentiable in the bank's parameters."""
        joint = bank(features)
        marginal = joint.logsumexp(1).sum(dtype=torch.float64)
        if labels is None:
            return self.alpha * marginal
        numerator = joint.gather(1, labels[:, None]).sum(dtype=torch.float64)
        return numerator - self.denominator_weight * marginal

    def smoothing(self, gaussians: Gaussians, numerator: Statistics) -> Statistics:
        """I-smoothing's pseudo-observations (equations 9 to 11 of the 2008 paper)."""
        if not self.tau:
            return Statistics.zeros(gaussians)
        likeliest = updates.maximize(gaussians, numerator, lazily=True)
        counts = torch.full_like(numerator.occupancy, self.tau)
        return Statistics.pseudo_counts(
            gaussians.covariance, counts, likeliest.means, likeliest.covariances
        )

    def log_prior(self, gaussians: Gaussians, smoothing: Statistics) -> Tensor:
        """What I-smoothing and shrinkage add to the objective. Differentiable."""
        return self.log_priors(gaussians, [smoothing])[0]

    def log_priors(self, gaussians: Gaussians, smoothings: list[Statistics]) -> list[Tensor]:
        """`log_prior` under each of several smoothings, which share most of the work."""
        if not (self.tau or gaussians.constraints.shrinkage):
            return [smoothing.log_likelihood for smoothing in smoothings]
        precisions = gaussians.precisions()
        shrinkage = updates.log_shrinkage_prior(gaussians, precisions)
        if not self.tau:
            return [shrinkage] * len(smoothings)
        return [shrinkage + x.expected_log_density(gaussians, precisions) for x in smoothings]

    @torch.no_grad()
    def update(
        self,
        bank: updates.Mixtures,
        accumulators: Accumulators,
        damping: float = 1.0,
        smoothing: Statistics | None = None,
    ) -> updates.Estimate:
        """Re-estimate `bank` in place: by EM where nothing is subtracted, else by EBW.

        `damping` above 1 shortens an EBW step. It also holds the mixture weights still, because
        their update only approximates the gradient. `smoothing` saves computing that again.
        """
        gaussians = bank.gaussians
        statistics = self.combine(accumulators)
        gains, losses, unlabeled = accumulators.weight_occupancies().unbind()
        if h := self.denominator_weight:
            subtracted = h * accumulators.denominator.occupancy
            statistics += smoothing or self.smoothing(gaussians, accumulators.numerator)
            estimate = updates.extended_baum_welch(gaussians, statistics, subtracted, damping)
            if self.unlabeled_weights:
                gains = gains + self.alpha * unlabeled
            weights = updates.ebw_weights(bank, gains, h * losses, h * losses.sum() / gains.sum())
        else:
            estimate = updates.maximize(gaussians, statistics)
            weights = updates.shares(bank, gains + self.alpha * unlabeled)
        gaussians.assign(estimate.means, estimate.covariances)
        if damping == 1:
            bank.weight_logits.copy_(weights.log())
        return estimate
