"""What the regimes that maximize an objective share: the ascent, its log, and when to stop."""

from typing import Any

import torch

from sslspeech.estimation.ascent import Ascent, Fit
from sslspeech.estimation.statistics import Accumulators
from sslspeech.runtime import ranks
from sslspeech.training.regime import Regime


class AscentRegime(Regime):
    """An iteration of `ascent` per epoch."""

    def __init__(self, ascent: Ascent[Any]) -> None:
        super().__init__()
        self.ascent, self.objective = ascent, ascent.fit.objective

    @property
    def result(self) -> Fit:
        """The model, its history, and why training ended."""
        return self.ascent.fit

    def state(self) -> dict[str, Any]:
        return self.ascent.state()

    def restore(self, state: dict[str, Any]) -> None:
        self.ascent.restore(state)

    def report(self) -> None:
        """Log the last accepted model's figures, and stop the trainer if the ascent is over."""
        last = self.result.history[-1]
        figures = {"F_MMI": last.f_mmi, "F_ML": last.f_ml, "objective": last.objective}
        figures |= {} if last.accuracy is None else {"accuracy": last.accuracy}
        self.log_dict(figures, prog_bar=True)
        self.trainer.should_stop |= self.ascent.finished


def pool_gradients(module: torch.nn.Module) -> None:
    """Sum them over the ranks."""
    parameters = list(module.parameters())
    own = [torch.zeros_like(x) if x.grad is None else x.grad for x in parameters]
    for parameter, gradient in zip(parameters, ranks.all_reduce(own), strict=True):
        parameter.grad = gradient


def accept_or_undo_epoch(
    regime: AscentRegime,
    accumulators: Accumulators,
    learning_rate: float,
    fit_to_data: torch.Tensor | None = None,
) -> bool:
    """Keep an epoch's steps, or undo them and go on at half the rate, without momentum."""
    if not (kept := regime.ascent.accept_or_undo(accumulators, fit_to_data)):
        optimizer = regime.trainer.optimizers[0]
        optimizer.state.clear()
        optimizer.param_groups[0]["lr"] = learning_rate / regime.ascent.damping
    return kept
