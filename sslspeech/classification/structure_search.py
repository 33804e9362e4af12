"""Choosing a bank's covariance type, size, rank and shrinkage on held-out rows."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from sslspeech.classification.cross_validation import Validator
from sslspeech.estimation.initialization import Structure
from sslspeech.estimation.objectives import Objective
from sslspeech.models.covariance import Covariance
from sslspeech.runtime.progress import track

COMPONENT_COUNTS = (1, 2, 3, 5, 8, 12, 20, 32)
MIN_ROWS_PER_COMPONENT = 4
RANKS = (1, 2, 3, 5, 8, 12, 20, 32)
WIDEST = {Covariance.FULL: 100, Covariance.TIED: 1024}
SIMPLEST_FIRST = (Covariance.TIED_DIAG, Covariance.DIAG, Covariance.TIED, Covariance.FULL)
# A type with so many times a simpler one's Brier score is given up before its shrinkage is tuned.
# Much shrinkage would only make it more like the simpler ones.
FAR_BEHIND = 1.3


class StructureSearch:
    """For each covariance type, a greedy walk over components, rank and shrinkage.

    Args:
        base: Where the walk starts, and the value of every field that is not open.
        open_fields: Any of `covariance`, `components`, `shrinkage` and `rank`.
        validator: Runs the trials.
        probes: A structure is as good as its best trial under these objectives. The first search
            for a size tries them all, since size decides whether unlabeled rows help. The later
            ones try only the objective that suits their starting point.
    """

    def __init__(
        self,
        base: Structure,
        open_fields: Collection[str],
        validator: Validator,
        probes: list[Objective],
    ) -> None:
        self.base = base
        self.open = open_fields
        self.validator = validator
        self.probes = probes
        labeled = validator.data.labeled
        self.dimension = labeled.features.shape[1]
        self.classes = validator.data.classes
        self.largest_class = int(labeled.labels.bincount().max())

    def run(self) -> Structure:
        """Search each covariance type, and return the structure with the least Brier score."""
        kinds = [self.base.covariance]
        if "covariance" in self.open:
            kinds = [k for k in SIMPLEST_FIRST if self.dimension <= WIDEST.get(k, self.dimension)]
            kinds = [k for k in kinds if k.is_tied or self.base.constraints.rank is None]
        winners: list[Structure] = []
        for kind in track(kinds, "Choosing a model"):
            to_beat = min(map(self._brier, winners), default=math.inf)
            winners.append(self._walk(kind, to_beat))
        return min(winners, key=self._brier)

    def _brier(self, structure: Structure, probes: list[Objective] | None = None) -> float:
        return min(self.validator.run(structure, probe).brier for probe in probes or self.probes)

    def _best_probe(self, structure: Structure) -> list[Objective]:
        return [min(self.probes, key=lambda probe: self.validator.run(structure, probe).brier)]

    def _walk(self, kind: Covariance, to_beat: float) -> Structure:
        current = replace(self.base, covariance=kind)
        rows = float(self.dimension if kind.is_matrix else 10)
        shrinks = "shrinkage" in self.open and kind is not Covariance.TIED_DIAG
        if shrinks:
            current = _constrained(current, shrinkage=rows)
        current = self._grow(current, self.probes)
        if "rank" in self.open and kind.is_tied:
            # A low rank makes components cheap, so there may be room for more than before.
            roomy = current
            if "components" in self.open and self.largest_class >= 3 * MIN_ROWS_PER_COMPONENT:
                roomy = replace(current, components=max(current.components, 3))
            most = min(self.dimension, self.classes * roomy.wanted(self.largest_class) - 1)
            ranks = [_constrained(roomy, rank=rank) for rank in RANKS if rank < most]
            low = self._best_of(ranks, self._best_probe(roomy)) if ranks else current
            current = min(current, self._grow(low, self._best_probe(low)), key=self._brier)
        if shrinks and self._brier(current) <= FAR_BEHIND * to_beat:
            for step in (4.0, 0.25):
                ladder = [_constrained(current, shrinkage=rows * step**n) for n in range(1, 4)]
                best = self._best_of([current, *ladder], self._best_probe(current), patience=1)
                if best != current:
                    return best
        return current

    def _grow(self, structure: Structure, probes: list[Objective]) -> Structure:
        if "components" not in self.open:
            return structure
        most = max(1, self.largest_class // MIN_ROWS_PER_COMPONENT)
        counts = [count for count in COMPONENT_COUNTS if structure.components < count <= most]
        ladder = [structure, *(replace(structure, components=count) for count in counts)]
        patience = 1 if structure.covariance is Covariance.FULL else 2
        return self._best_of(ladder, probes, patience)

    def _best_of(
        self, ladder: list[Structure], probes: list[Objective], patience: int = 2
    ) -> Structure:
        """Return the best of `ladder`, giving up after `patience` rungs that are no better."""
        best = 0
        for rung in range(1, len(ladder)):
            if rung - best > patience:
                break
            if self._brier(ladder[rung], probes) < self._brier(ladder[best], probes):
                best = rung
        return ladder[best]


def _constrained(structure: Structure, **changes: Any) -> Structure:
    return replace(structure, constraints=replace(structure.constraints, **changes))
