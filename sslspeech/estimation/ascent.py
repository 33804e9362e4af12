"""One run of maximizing an objective: what was measured, which steps stand, and why it ended."""

from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass, field
from enum import Enum
from functools import cache
from typing import Any, Generic, TypeVar

import torch
from torch import Tensor

from sslspeech.data.tables.rows import LabeledRows, TrainingSet
from sslspeech.estimation.accumulation import accumulate
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.statistics import Accumulators, Statistics
from sslspeech.models.gmm import GMMBank
from sslspeech.models.mixtures import TiedMixtures
from sslspeech.runtime import ranks
from sslspeech.runtime.nested import map_tensors
from sslspeech.runtime.packing import record

Bank = TypeVar("Bank", GMMBank, TiedMixtures)

DEFAULT_ITERATIONS = 20
DEFAULT_TOLERANCE = 1e-4
DEFAULT_BATCH_SIZE = 65536
MAX_DAMPING = 64.0


@record("Ending")
class StopReason(str, Enum):
    """Why training stopped."""

    CONVERGED = "converged"
    OBJECTIVE_FELL = "objective fell"
    ITERATION_LIMIT = "iteration limit"


@record("Iteration")
@dataclass(frozen=True)
class Iteration:
    """The model after some number of steps. Log-probabilities are totals; accuracy is in %."""

    objective: float
    f_mmi: float
    f_ml: float
    accuracy: float | None
    floored: int
    starved: int


@dataclass
class Fit(Generic[Bank]):
    """A trained model, with the starting model's measurements and those after each step kept.

    `steps` also counts those that were undone.
    """

    bank: Bank
    objective: Objective
    history: list[Iteration] = field(default_factory=list)
    ending: StopReason = StopReason.ITERATION_LIMIT
    steps: int = 0

    def describe(self) -> str:
        """One line for the log: how training ended, and what was floored or starved."""
        last = self.history[-1]
        parts = [f"{self.ending.value} after {self.steps} iterations"]
        if last.floored:
            parts.append(f"{last.floored} variances floored")
        if last.starved:
            parts.append(f"{last.starved} starved Gaussians kept their covariance")
        return "; ".join(parts)


# Trains a copy of a bank. The plain loop below is one; the Lightning regimes give another.
Fitter = Callable[[GMMBank, Objective, TrainingSet], Fit]


@record("Foothold")
@dataclass(frozen=True)
class AcceptedModel:
    """The best model so far, with what was measured on it."""

    parameters: dict[str, Tensor]
    accumulators: Accumulators
    smoothing: Statistics
    value: float


class Ascent(Generic[Bank]):
    """Maximizes an objective: give each new model's statistics to `accept_or_undo`, then step.

    A step that lowers the objective is undone, and `damping` doubles so that the next is
    shorter. The bank therefore never ends below a point that it has reached.

    Args:
        bank: Changed in place.
        objective: What to maximize.
        tolerance: Converged once a step changes the objective by less than this per row.
        monitored: Rows whose accuracy goes into the history. It never steers training.
    """

    def __init__(
        self,
        bank: Bank,
        objective: Objective,
        tolerance: float = DEFAULT_TOLERANCE,
        monitored: LabeledRows | None = None,
    ) -> None:
        self.fit: Fit[Bank] = Fit(bank, objective)
        self.tolerance, self.monitored = tolerance, monitored
        self.damping = 1.0
        self._accepted: AcceptedModel | None = None
        self._floored = self._starved = 0

    @property
    def finished(self) -> bool:
        """Whether further steps are pointless."""
        return self.fit.ending is not StopReason.ITERATION_LIMIT

    @property
    def accepted(self) -> AcceptedModel:
        """The last model that `accept_or_undo` accepted."""
        if self._accepted is None:
            raise RuntimeError("accept the starting model before taking a step")
        return self._accepted

    @torch.no_grad()
    def accept_or_undo(self, accumulators: Accumulators, fit_to_data: Tensor | None = None) -> bool:
        """Keep or undo the last step, given the bank's statistics. Return whether it was kept.

        Args:
            fit_to_data: The objective without its priors, if the accumulators do not give that.
        """
        bank, objective = self.fit.bank, self.fit.objective
        if fit_to_data is None:
            fit_to_data = objective.log_likelihood(accumulators)
        if self._accepted is not None and not fit_to_data.isfinite():
            self.fit.steps += 1
            self._undo()
            return False
        smoothing = objective.smoothing(bank.gaussians, accumulators.numerator)
        # I-smoothing's prior moves with the model, so judge a step by the prior it climbed.
        climbed = self._accepted.smoothing if self._accepted else smoothing
        priors = objective.log_priors(bank.gaussians, [climbed, smoothing])
        reached, value = (float(fit_to_data + prior) for prior in priors)
        if self._accepted is not None:
            self.fit.steps += 1
            rows = accumulators.numerator.occupancy.sum()
            rows = rows + objective.weights.unlabeled * accumulators.unlabeled.occupancy.sum()
            gain = float((reached - self._accepted.value) / rows)
            if abs(gain) < self.tolerance:
                self.fit.ending = StopReason.CONVERGED
            if not gain >= 0:  # Also true of NaN.
                self._undo()
                return False

        parameters = {name: tensor.clone() for name, tensor in bank.state_dict().items()}
        self._accepted = AcceptedModel(parameters, accumulators, smoothing, value)
        correct = None
        if self.monitored and isinstance(bank, GMMBank):
            correct = accuracy(bank, self.monitored)
        f_mmi, f_ml = float(accumulators.f_mmi), float(accumulators.f_ml)
        self.fit.history.append(
            Iteration(value, f_mmi, f_ml, correct, self._floored, self._starved)
        )
        return True

    def reestimate(self) -> None:
        """Take the objective's EM or EBW step from the last accepted model."""
        fit, last = self.fit, self.accepted
        update = fit.objective.update(fit.bank, last.accumulators, self.damping, last.smoothing)
        self._floored, self._starved = int(update.floored), int(update.starved)

    def state(self) -> dict[str, Any]:
        """All that training changes."""
        return {
            "bank": self.fit.bank.state_dict(),
            "course": (self.fit.history, self.fit.ending, self.fit.steps),
            "counts": (self.damping, self._floored, self._starved),
            "foothold": self._accepted,
        }

    def restore(self, state: dict[str, Any]) -> None:
        """Go back to a `state`."""
        fit, device = self.fit, self.fit.bank.weight_logits.device
        fit.bank.load_state_dict(state["bank"])
        fit.history, fit.ending, fit.steps = state["course"]
        self.damping, self._floored, self._starved = state["counts"]
        self._accepted = map_tensors(lambda tensor: tensor.to(device), state["foothold"])

    def _undo(self) -> None:
        self.fit.bank.load_state_dict(self.accepted.parameters)
        self.damping *= 2
        if self.damping > MAX_DAMPING and not self.finished:
            self.fit.ending = StopReason.OBJECTIVE_FELL


def accuracy(bank: GMMBank, rows: LabeledRows) -> float:
    """The percentage of `rows` that the bank classifies correctly."""
    return 100 * float((bank.predict(rows.features) == rows.labels).double().mean())


@torch.no_grad()
def measure(
    bank: GMMBank, objective: Objective, data: TrainingSet, batch_size: int = DEFAULT_BATCH_SIZE
) -> Accumulators:
    """One pass over the data, moving a batch at a time to the bank's device."""
    device, scorer = bank.owners.device, cache(bank.scorer)
    own = ranks.share(list(data.batches(batch_size, objective.transductive)))
    parts = (
        accumulate(bank, *x.to(device), objective=objective, scorer=scorer(x.features.dtype))
        for x in own
    )
    return ranks.all_reduce(sum(parts, next(parts, None) or Accumulators.zeros(bank.gaussians)))


def fit(
    start: GMMBank,
    objective: Objective,
    data: TrainingSet,
    iterations: int = DEFAULT_ITERATIONS,
    tolerance: float = DEFAULT_TOLERANCE,
    device: torch.device | str | None = None,
) -> Fit:
    """Train a copy of `start` by EM or EBW, without Lightning, on `device` if one is given."""
    bank = deepcopy(start).to(device)
    ascent = Ascent(bank, objective, tolerance)
    with torch.inference_mode():  # These tensors are small, so autograd's bookkeeping would show.
        ascent.accept_or_undo(measure(bank, objective, data))
        for _ in range(iterations):
            ascent.reestimate()
            ascent.accept_or_undo(measure(bank, objective, data))
            if ascent.finished:
                break
    return ascent.fit
