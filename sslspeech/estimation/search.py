"""Choosing the settings that were left open: structure, α, τ and h."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from sslspeech.data.rows import TrainingSet
from sslspeech.estimation.ascent import Fit, Fitter
from sslspeech.estimation.critical_alpha import MOST_WEIGHT, CriticalAlpha, find_critical_alpha
from sslspeech.estimation.initialization import Structure, initialize
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.validation import Trial, Validator
from sslspeech.models.covariance import Covariance
from sslspeech.models.gmm import GMMBank
from sslspeech.progress import track

log = logging.getLogger(__name__)

Values = Sequence[float] | Literal["auto"]

AUTO_VALUES = {"tau": (25.0, 0.0, 5.0, 100.0, 400.0), "h": (0.9, 0.5, 0.7, 0.97)}
# While the structure is chosen, the unlabeled rows weigh this much in units of the labeled rows.
PROBE_WEIGHT = 0.5
ALPHA_STEP = 2.5
COMPONENT_COUNTS = (1, 2, 3, 5, 8, 12, 20, 32)
LEAST_ROWS_PER_COMPONENT = 4
RANKS = (1, 2, 3, 5, 8, 12, 20, 32)
WIDEST = {Covariance.FULL: 100, Covariance.TIED: 1024}


@dataclass(frozen=True)
class Recipe:
    """What to train, with some settings possibly left to held-out data.

    Attributes:
        structure: The model. Its fields named in `open_structure` are only a starting point.
        objective: The objective. Its fields named in `open_values` are only a starting point.
        open_structure: Any of `covariance`, `components`, `shrinkage` and `rank`.
        open_values: For `alpha`, `tau` or `h`: the values to choose from, or `auto`.
    """

    structure: Structure
    objective: Objective
    open_structure: frozenset[str] = frozenset()
    open_values: Mapping[str, Values] = field(default_factory=dict)


@dataclass(frozen=True)
class Outcome:
    """A trained model, and how its settings were reached.

    Attributes:
        start: The supervised model that training began from.
        chosen: The winning trial; None if nothing was open, or no row could be held out.
        trials: Everything that was tried.
    """

    structure: Structure
    start: GMMBank
    fit: Fit
    chosen: Trial | None = None
    trials: Sequence[Trial] = ()
    critical_alpha: CriticalAlpha | None = None


def train(recipe: Recipe, data: TrainingSet, fitter: Fitter, seed: int = 0) -> Outcome:
    """Settle the recipe's open settings on held-out labeled rows, then train on all of `data`."""
    values = dict(recipe.open_values)
    if len(data.sources(recipe.objective.transductive)) == 1:
        values.pop("alpha", None)
    structure, objective = recipe.structure, recipe.objective
    chosen, critical, validator = None, None, Validator(data, fitter, seed)

    if (recipe.open_structure or values) and validator.is_possible:
        unit = len(data.labeled) / max(1, sum(len(s.features) for s in data.sources(True)[1:]))
        probes = _probes(objective, values, unit)
        structure = _StructureSearch(recipe, data, validator, probes).run()
        chosen = _best(validator.run(structure, probe) for probe in probes)
        for name in sorted(values, key=lambda name: name == "alpha"):
            if name == "alpha" and values[name] == "auto":
                critical = find_critical_alpha(initialize(data, structure, seed), data, fitter)
                trials = _upward(validator, chosen, critical.value, MOST_WEIGHT * unit)
            else:
                listed: Any = AUTO_VALUES[name] if values[name] == "auto" else values[name]
                settings: Any = [{name: value} for value in listed]
                trials = (validator.run(structure, replace(chosen.objective, **s)) for s in settings)
            chosen = _best([chosen, *track(trials, f"Choosing {name}")])
        objective = chosen.objective
    elif recipe.open_structure or values:
        log.warning("no class has a labeled row to hold out, so settings keep their defaults")
        objective = _probes(objective, values, 0.0)[0]

    start = initialize(data, structure, seed)
    fit = fitter(start, objective, data)
    return Outcome(structure, start, fit, chosen, list(validator.trials.values()), critical)


def _best(trials: Iterable[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.brier)


def _probes(objective: Objective, values: Mapping[str, Values], unit: float) -> list[Objective]:
    """The objectives under which structures are compared: with and without unlabeled rows."""
    first: Any = {
        name: AUTO_VALUES[name][0] if listed == "auto" else listed[0]
        for name, listed in values.items()
        if name != "alpha"
    }
    objective, alphas = replace(objective, **first), values.get("alpha")
    if alphas is None:
        return [objective]
    if isinstance(alphas, str):
        return [objective.with_alpha(0.0), objective.with_alpha(_round(PROBE_WEIGHT * unit))]
    return [objective.with_alpha(min(alphas, key=lambda a: abs(a - PROBE_WEIGHT * unit)))]


def _round(alpha: float) -> float:
    return float(f"{alpha:.2g}")


def _upward(validator: Validator, best: Trial, critical: float, most: float) -> Iterator[Trial]:
    """α = 0, then rising α from just below the critical one, until two in a row do worse."""
    yield validator.run(best.structure, best.objective.with_alpha(0.0))
    alpha, previous, worse = critical / ALPHA_STEP, None, 0
    while worse < 2 and alpha <= most:
        trial = validator.run(best.structure, best.objective.with_alpha(_round(alpha)))
        worse = worse + 1 if previous and trial.brier > previous.brier else 0
        alpha, previous = alpha * ALPHA_STEP, trial
        yield trial


class _StructureSearch:
    """For each covariance type, a greedy walk over components, rank and shrinkage."""

    def __init__(
        self, recipe: Recipe, data: TrainingSet, validator: Validator, probes: list[Objective]
    ) -> None:
        self.base, self.open = recipe.structure, recipe.open_structure
        self.validator, self.probes = validator, probes
        self.dimension, self.classes = data.labeled.features.shape[1], data.classes
        self.largest_class = int(data.labeled.labels.bincount().max())

    def run(self) -> Structure:
        kinds = [self.base.covariance]
        if "covariance" in self.open:
            kinds = [k for k in Covariance if self.dimension <= WIDEST.get(k, self.dimension)]
            kinds = [k for k in kinds if k.is_tied or self.base.constraints.rank is None]
        return min((self._walk(kind) for kind in track(kinds, "Choosing a model")), key=self._brier)

    def _brier(self, structure: Structure) -> float:
        return min(self.validator.run(structure, probe).brier for probe in self.probes)

    def _walk(self, kind: Covariance) -> Structure:
        current = replace(self.base, covariance=kind)
        rows = float(self.dimension if kind.is_matrix else 10)
        if "shrinkage" in self.open and kind is not Covariance.TIED_DIAG:
            current = _constrained(current, shrinkage=rows)
        current = self._grow(current)
        if "rank" in self.open and kind.is_tied:
            # A low rank makes components cheap, so there may be room for more than before.
            roomy = current
            if "components" in self.open:
                roomy = replace(current, components=max(current.components, 3))
            most = min(self.dimension, self.classes * roomy.wanted(self.largest_class) - 1)
            ranks = [_constrained(roomy, rank=rank) for rank in RANKS if rank < most]
            current = min(current, self._grow(self._climb(ranks or [current])), key=self._brier)
        if "shrinkage" in self.open and kind is not Covariance.TIED_DIAG:
            for step in (4.0, 0.25):
                ladder = [_constrained(current, shrinkage=rows * step**n) for n in range(1, 4)]
                current = self._climb([current, *ladder], patience=1)
        return current

    def _grow(self, structure: Structure) -> Structure:
        if "components" not in self.open:
            return structure
        most = max(1, self.largest_class // LEAST_ROWS_PER_COMPONENT)
        counts = [count for count in COMPONENT_COUNTS if structure.components < count <= most]
        ladder = [structure, *(replace(structure, components=count) for count in counts)]
        return self._climb(ladder, patience=1 if structure.covariance is Covariance.FULL else 2)

    def _climb(self, ladder: list[Structure], patience: int = 2) -> Structure:
        """The best of `ladder`, giving up after `patience` rungs that are no better."""
        best = 0
        for rung in range(1, len(ladder)):
            if rung - best > patience:
                break
            if self._brier(ladder[rung]) < self._brier(ladder[best]):
                best = rung
        return ladder[best]


def _constrained(structure: Structure, **changes: Any) -> Structure:
    return replace(structure, constraints=replace(structure.constraints, **changes))
