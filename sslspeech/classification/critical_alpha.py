"""The critical α of the 2009 paper's section 3.3."""

import math
from dataclasses import dataclass

from sslspeech.data.tables.rows import TrainingSet
from sslspeech.estimation.ascent import Fitter
from sslspeech.estimation.objectives import Objective
from sslspeech.models.gmm import GMMBank

# The search covers these total weights of the unlabeled rows, in units of the labeled rows.
MIN_WEIGHT = 2.0**-9  # The least.
MAX_WEIGHT = 2.0**7  # The most.


@dataclass(frozen=True)
class CriticalAlpha:
    """A bracket of the critical α: F_MMI rises over training at `rising`, and falls at `falling`.

    `rising` is 0 if it fell at every α tried, and `falling` is infinite if it never did.
    """

    rising: float
    falling: float

    @property
    def value(self) -> float:
        """One figure for the bracket: its geometric middle, or the end that was measured."""
        if math.isinf(self.falling):
            return self.rising
        return math.sqrt(self.rising * self.falling) or self.falling


def find_critical_alpha(
    start: GMMBank, data: TrainingSet, fitter: Fitter, steps: int = 4
) -> CriticalAlpha:
    """Bisect on log α for where hybrid training leaves F_MMI below where it began.

    Each of the `steps` trains once, and halves a range of 16 octaves. No held-out label is used.
    """
    unit = len(data.labeled) / max(1, len(data.unlabeled))
    low, high = MIN_WEIGHT * unit, MAX_WEIGHT * unit
    rising, falling = 0.0, math.inf
    for _ in range(steps):
        alpha = math.sqrt(low * high)
        history = fitter(start, Objective("hybrid", alpha), data).history
        if history[-1].f_mmi >= history[0].f_mmi:
            low = rising = alpha
        else:
            high = falling = alpha
    return CriticalAlpha(rising, falling)
