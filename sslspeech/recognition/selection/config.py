"""The `selection` config: how machine transcripts are chosen, and in how many rounds."""

import math
from dataclasses import dataclass
from typing import Literal

from sslspeech.recognition.selection.selector import Selector
from sslspeech.runtime.typed_config import Count, OrAuto

AUTO_ROUNDS = (2, 5)  # The fewest and the most.


@dataclass(frozen=True, kw_only=True)
class SelectionConfig:
    """The keys of `configs/selection/collective.yaml`. `Selector` explains and checks most."""

    method: OrAuto[str]
    share: OrAuto[float]
    rounds: OrAuto[Count]
    guide: bool
    unit: OrAuto[Literal["words", "phones"]]
    retrain: bool
    alpha: OrAuto[float]
    beta: float
    overlap: float
    veto: bool

    @property
    def chosen_method(self) -> str:
        """The selection method. `auto` is `all`, or `collective` if one of its settings is set."""
        if self.method is not None:
            return self.method
        names = ("share", "alpha", "beta", "overlap", "veto")
        is_usual = all(getattr(self, name) == getattr(Selector, name) for name in names)
        return "all" if is_usual else "collective"

    def selector(self, seed: int) -> Selector:
        """Return the selector that these keys describe."""
        settings = self.share, self.alpha, self.beta, self.overlap, self.veto
        return Selector(self.chosen_method, *settings, seed)

    def rounds_for(self, seconds: float) -> int:
        """Return the number of rounds. By default less speech gets more, as they are cheap."""
        fewest, most = AUTO_ROUNDS
        return self.rounds or min(most, max(fewest, round(4 / math.sqrt(seconds / 3600))))
