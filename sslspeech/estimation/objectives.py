"""Training objectives, as weights on three accumulators."""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from sslspeech.errors import InputError
from sslspeech.estimation import updates
from sslspeech.estimation.statistics import Accumulators, Statistics
from sslspeech.models.gaussians import Gaussians

# The settings that each objective takes.
SETTINGS = {
    "mle": (),
    "mmi": (),
    "i_smoothing": ("tau",),
    "h_criterion": ("h",),
    "smbr": ("tau",),
    "hybrid": ("alpha", "tau", "unlabeled_weights", "transductive"),
    "generative": ("alpha", "transductive"),
}


class Weights(NamedTuple):
    """What an objective multiplies the log-likelihood of each accumulator by, signs included."""

    numerator: float
    denominator: float
    unlabeled: float


@dataclass(frozen=True)
class Objective:
    """log P(X_L | Y_L) - h · log P(X_L) + α · log P(X_U), plus priors on the parameters.

    For an objective of your own, write a frozen dataclass that extends this one, and name it as
    `objective._target_`. Its fields become keys of the config. It may override `weights`,
    `margins` or `of_rows`. The updates, the guard on their steps and the gradients all follow.

    Examples:
        >>> Objective("hybrid", alpha=0.1).weights
        Weights(numerator=1.0, denominator=-1.0, unlabeled=0.1)

    Attributes:
        name: `mle`, `mmi`, `i_smoothing`, `h_criterion`, `smbr`, `hybrid` or `generative`.
            Settings that it does not take must keep their default. In a subclass, it is the one
            that is extended. For `smbr`, the expected number of frames in the right state takes
            the place of the first two terms.
        alpha: Weight of the unlabeled rows.
        tau: I-smoothing: pseudo-observations per Gaussian at its maximum-likelihood estimate.
            For `smbr` they are at its current estimate, and so only shorten each step.
        h: Weight of the denominator in the H-criterion; 0 is MLE and 1 is MMI.
        unlabeled_weights: Let unlabeled rows move the hybrid objective's mixture weights.
        transductive: The rows to be classified join the unlabeled rows.
    """

    REFUSES_OTHER_KEYS: ClassVar[bool] = True

    name: str = "hybrid"
    alpha: float = 0.0
    tau: float = 0.0
    h: float = 1.0
    unlabeled_weights: bool = False
    transductive: bool = False

    def __post_init__(self) -> None:
        if self.name not in SETTINGS:
            extended = "" if type(self) is Objective else ", the one that your class extends,"
            raise InputError(
                f"objective.name{extended} must be one of {', '.join(SETTINGS)}, not {self.name!r}"
            )
        for setting, most in (("alpha", 1e6), ("tau", 1e9), ("h", 1.0)):
            value = getattr(self, setting)
            if isinstance(value, str | None) or not 0 <= value <= most:
                raise InputError(f"{setting} must be a number from 0 to {most:g}, not {value!r}")
        for setting in (field.name for field in fields(Objective)[1:]):
            if not self.takes(setting) and getattr(self, setting) != getattr(Objective, setting):
                raise InputError(f"objective {self.name} does not take {setting}")
        if not isinstance(self.weights, Weights):
            raise InputError("`weights` must return super().weights._replace(...)")
        numerator, denominator, unlabeled = self.weights
        if not (numerator > 0 >= denominator and unlabeled >= 0):
            raise InputError(
                "an objective's weights must be positive for the numerator, at most zero for the "
                f"denominator and at least zero for unlabeled data, not {tuple(self.weights)}"
            )

    def takes(self, setting: str) -> bool:
        """Whether `setting` has a meaning in this objective."""
        return setting in SETTINGS[self.name]

    def with_settings(self, **settings: Any) -> "Objective":
        """The same objective with other settings."""
        return replace(self, **settings)

    @property
    def title(self) -> str:
        """What reports call it: its name, or that of a user's class."""
        return self.name if type(self) is Objective else type(self).__name__

    def describe(self) -> str:
        """A short name for tables and logs, such as `hybrid, α = 0.2`."""
        parts = [f"transductive {self.title}" if self.transductive else self.title]
        for setting, symbol in (("alpha", "α"), ("tau", "τ"), ("h", "h")):
            if self.takes(setting) and (setting != "tau" or self.tau or self.name == "i_smoothing"):
                parts.append(f"{symbol} = {getattr(self, setting):g}")
        added = fields(self)[len(fields(Objective)) :]
        parts += [f"{field.name} = {getattr(self, field.name)}" for field in added]
        return ", ".join(parts)

    def with_alpha(self, alpha: float) -> "Objective":
        """The same objective at another α."""
        return replace(self, alpha=alpha)

    @property
    def weights(self) -> Weights:
        """The weights of the numerator, the denominator and the unlabeled data: 1, -h and α.

        To change one, return such as `super().weights._replace(denominator=-0.5)`. Each keeps its
        sign, and only the numerator's cannot be zero.
        """
        is_discriminative = self.name not in ("mle", "generative")
        return Weights(1.0, -self.h if is_discriminative else 0.0, self.alpha)

    def margins(self, correct: Tensor) -> Tensor | None:
        """Return what is added to each hypothesis's log score in the denominator, or None.

        Boosted MMI returns `-boost * correct`.

        Args:
            correct: 1.0 where a hypothesis is right, and else 0.0, in any shape. For a classifier
                a hypothesis is a row's class, and for a recognizer a frame's phone.
        """
        return None

    @property
    def has_margins(self) -> bool:
        """Whether a subclass has overridden `margins`."""
        return type(self).margins is not Objective.margins

    @property
    def has_own_terms(self) -> bool:
        """Whether a subclass has overridden `of_rows`, so that only a gradient can maximize it."""
        return type(self).of_rows is not Objective.of_rows

    def combine(self, accumulators: Accumulators) -> Statistics:
        """The weighted statistics, whose `log_likelihood` is the objective without priors."""
        parts = accumulators.numerator, accumulators.denominator, accumulators.unlabeled
        return Statistics(*map(self._weighted, *(part.tensors() for part in parts)))

    def log_likelihood(self, accumulators: Accumulators) -> Tensor:
        """That of `combine`, alone."""
        parts = accumulators.numerator, accumulators.denominator, accumulators.unlabeled
        return self._weighted(*(part.log_likelihood for part in parts))

    def _weighted(self, numerator: Tensor, denominator: Tensor, unlabeled: Tensor) -> Tensor:
        weights = self.weights
        total = weights.numerator * numerator
        total.add_(denominator, alpha=weights.denominator)
        return total.add_(unlabeled, alpha=weights.unlabeled)

    def of_rows(self, joint: Tensor, labels: Tensor | None) -> Tensor:
        """Return a classifier's objective on one batch, summed over its rows and without priors.

        Training maximizes this one number, so it includes α for unlabeled rows.
        A subclass that overrides this, as for entropy regularization, needs `update=gradient`.

        Args:
            joint: log p(row, class), [rows, classes].
            labels: Each row's class, [rows], or None for unlabeled rows.
        """
        weights = self.weights
        if labels is None:
            return weights.unlabeled * joint.logsumexp(1).sum(dtype=torch.float64)
        numerator = joint.gather(1, labels[:, None]).sum(dtype=torch.float64)
        if self.has_margins:
            classes = torch.arange(joint.shape[1], device=joint.device)
            joint = with_margins(joint, self, labels[:, None] == classes)
        denominator = joint.logsumexp(1).sum(dtype=torch.float64)
        return weights.numerator * numerator + weights.denominator * denominator

    def smoothing(self, gaussians: Gaussians, numerator: Statistics) -> Statistics:
        """I-smoothing's pseudo-observations (equations 9 to 11 of the 2008 paper)."""
        if not self.tau:
            return Statistics.zeros(gaussians)
        if self.name == "smbr":  # Its numerator holds no maximum-likelihood statistics.
            moments = gaussians.standard_means.detach(), gaussians.covariances().detach()
        else:
            likeliest = updates.maximize(gaussians, numerator, lazily=True)
            moments = likeliest.means, likeliest.covariances
        counts = torch.full_like(numerator.occupancy, self.tau)
        return Statistics.pseudo_counts(gaussians.covariance, counts, *moments)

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

        Args:
            bank: A `GMMBank`, or an HMM's `mixtures`.
            accumulators: Their statistics, from `accumulate` or `accumulate_states`. If this
                objective has `margins`, give it to `accumulate` too.
            damping: Above 1 it shortens an EBW step. It also holds the mixture weights still,
                because their update only approximates the gradient.
            smoothing: I-smoothing's statistics, if they have been computed already.

        Returns:
            The new `means` and `covariances`, how many variances were `floored`, and how many
            Gaussians were `starved` of data.

        Raises:
            InputError: If `of_rows` is overridden, since statistics cannot follow that.
        """
        if self.has_own_terms:
            raise InputError(f"{self.title} has its own `of_rows`, so maximize that by gradient")
        gaussians = bank.gaussians
        statistics = self.combine(accumulators)
        gains, losses, unlabeled = accumulators.weight_occupancies().unbind()
        gains, unlabeled = self.weights.numerator * gains, self.weights.unlabeled * unlabeled
        if h := -self.weights.denominator:
            subtracted = h * accumulators.denominator.occupancy
            statistics += smoothing or self.smoothing(gaussians, accumulators.numerator)
            estimate = updates.extended_baum_welch(gaussians, statistics, subtracted, damping)
            if self.name == "smbr":  # Its counts are small, so alone they would give noisy shares.
                steadying = self.tau * bank.log_weights().exp()
                gains, losses = gains + steadying, losses + steadying
            if self.unlabeled_weights:
                gains = gains + unlabeled
            weights = updates.ebw_weights(bank, gains, h * losses, h * losses.sum() / gains.sum())
        else:
            estimate = updates.maximize(gaussians, statistics)
            weights = updates.shares(bank, gains + unlabeled)
        gaussians.assign(estimate.means, estimate.covariances)
        if damping == 1:
            bank.weight_logits.copy_(weights.log())
        return estimate


def with_margins(scores: Tensor, objective: Objective, is_correct: Tensor) -> Tensor:
    """Return a denominator's log scores plus the objective's margins. Both have one shape."""
    margins = objective.margins(is_correct.to(scores.dtype))
    return scores if margins is None else scores + margins
