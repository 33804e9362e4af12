"""Collective selection and its baselines, behind one interface."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sslspeech.errors import InputError
from sslspeech.fsa.lattice.word_lattice import Lattice
from sslspeech.recognition.selection import collective
from sslspeech.recognition.selection.hypotheses import OVERLAP, Hypothesis

RANKING_METHODS = ("collective", "confidence", "posterior", "entropy", "random")
METHODS = (*RANKING_METHODS, "all", "weighted", "none")


class Choice(NamedTuple):
    """An utterance's recognized text, the method's score for it, and its weight in training."""

    id: str
    gain: float
    selected: bool
    text: str
    weight: float


@dataclass(frozen=True)
class Selector:
    """A method of ranking hypotheses and selecting the best, with its settings.

    Attributes:
        method: One of `METHODS`. `weighted` takes all, each weighted by its confidence.
        share: The share of the utterances that one of the `RANKING_METHODS` selects. None is as
            many as `collective` selects.
        overlap: The share of their joint span that two words must have in common to be confused.
        alpha: With `beta` and `veto`, see `collective.rank`.
    """

    method: str = "collective"
    share: float | None = None
    alpha: float | None = None
    beta: float = 1.0
    overlap: float = OVERLAP
    veto: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"the method must be one of {', '.join(METHODS)}, not {self.method!r}")
        if self.share is not None and not 0 <= self.share <= 1:
            raise InputError(f"the share to select must be from 0 to 1, not {self.share}")
        if not (
            (self.alpha is None or 0 < self.alpha < math.inf)
            and 0 <= self.beta < math.inf
            and 0 < self.overlap <= 1
        ):
            raise InputError("selection needs alpha above 0, beta from 0, and overlap in (0, 1]")

    def summarize(self, name: str, lattice: Lattice) -> Hypothesis:
        """Return the hypothesis of the utterance `name`, which is all that is kept of a lattice."""
        return Hypothesis.of(name, lattice, self.overlap)

    def __call__(self, hypotheses: Sequence[Hypothesis]) -> list[Choice]:
        """Return a choice for each hypothesis, best first."""
        hypotheses = sorted(hypotheses, key=lambda h: h.id)
        if not hypotheses:
            return []
        order, gains, count = self._ranking(hypotheses)
        if self.method not in RANKING_METHODS:
            count = 0 if self.method == "none" else len(hypotheses)
        elif self.share is not None:
            count = round(self.share * len(hypotheses))
        elif self.method != "collective":
            count = collective.rank(hypotheses, self.alpha, self.beta, self.veto).cutoff
        choices = []
        for place, (index, gain) in enumerate(zip(order.tolist(), gains.tolist(), strict=True)):
            hypothesis = hypotheses[index]
            selected = place < count
            weight = hypothesis.confidence if self.method == "weighted" else float(selected)
            text = " ".join(hypothesis.words)
            # Adding zero turns a gain of -0.0 into 0.0.
            choices.append(Choice(hypothesis.id, gain + 0.0, selected, text, weight))
        return choices

    def _ranking(self, hypotheses: Sequence[Hypothesis]) -> collective.Ranking:
        if self.method == "collective":
            return collective.rank(hypotheses, self.alpha, self.beta, self.veto)
        if self.method == "random":
            gains = np.random.default_rng(self.seed).random(len(hypotheses))
        elif self.method == "entropy":
            gains = np.array([-h.entropy for h in hypotheses])
        elif self.method == "posterior":
            gains = np.array([h.posterior for h in hypotheses])
        else:
            gains = np.array([h.confidence for h in hypotheses])
        order = np.argsort(-gains, kind="stable")
        return collective.Ranking(order, gains[order], len(order))
