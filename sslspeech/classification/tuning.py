"""Choosing the settings that were left open: structure, α, τ and h.

The structure is searched first. Then τ or h is chosen from a short list. Last, the search for α
starts just below the critical α, and multiplies it until two trials are clearly past the peak,
which may be far above it. α = 0 always competes, so unlabeled rows that mislead are ignored.

Trials are ranked by their Brier score after temperature scaling, because accuracy on a few hundred
rows is far noisier.
"""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from sslspeech.classification.critical_alpha import MAX_WEIGHT, CriticalAlpha, find_critical_alpha
from sslspeech.classification.cross_validation import Trial, Validator
from sslspeech.classification.recipe import ClassifierRecipe
from sslspeech.classification.structure_search import StructureSearch
from sslspeech.estimation.ascent import Fit, Fitter, accuracy
from sslspeech.estimation.initialization import Structure, initialize
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.settings import Values
from sslspeech.models.gmm import GMMBank
from sslspeech.runtime.progress import track

log = logging.getLogger(__name__)

AUTO_VALUES = {"tau": (25.0, 0.0, 5.0, 100.0, 400.0), "h": (0.9, 0.5, 0.7, 0.97)}
# While the structure is chosen, the unlabeled rows weigh this much in units of the labeled rows.
PROBE_WEIGHT = 0.5
ALPHA_STEP = 2.5
MIN_USEFUL_WEIGHT = 0.02
CLEARLY_WORSE = 1.01


@dataclass(frozen=True)
class TunedModel:
    """A trained model, and how its settings were reached.

    Attributes:
        start: The supervised model that training began from.
        chosen: The winning trial; None if nothing was open, or no row could be held out.
    """

    structure: Structure
    start: GMMBank
    fit: Fit
    chosen: Trial | None = None
    critical_alpha: CriticalAlpha | None = None

    @property
    def temperature(self) -> float:
        """The temperature that calibrates the model's probabilities; 1 if no rows were held out."""
        return self.chosen.temperature if self.chosen else 1.0


def train(recipe: ClassifierRecipe, validator: Validator, fitter: Fitter) -> TunedModel:
    """Settle the recipe's open settings on held-out rows, then train on all the data."""
    data = validator.data
    values = dict(recipe.open_values)
    structure, objective = recipe.structure, recipe.objective
    unlabeled = sum(len(source.features) for source in data.sources(objective.transductive)[1:])
    if not unlabeled:
        values.pop("alpha", None)
    unit = len(data.labeled) / max(1, unlabeled)
    probes = _probes(objective, values, unit)

    chosen = critical = None
    if (recipe.open_structure or values) and not validator.is_possible:
        log.warning("no class has a labeled row to hold out, so settings keep their defaults")
        objective = probes[0]
    elif recipe.open_structure or values:
        if recipe.open_structure:
            structure = StructureSearch(structure, recipe.open_structure, validator, probes).run()
        chosen = _best(validator.run(structure, probe) for probe in probes)
        for name in sorted(values, key=lambda name: name == "alpha"):  # α is chosen last.
            if name == "alpha" and values[name] == "auto":
                start = initialize(data, structure, validator.seed)
                critical = find_critical_alpha(start, data, validator.fitter)
                trials = _rising_alpha_trials(validator, chosen, critical.value, unit)
            else:
                base = chosen.objective
                trials = (
                    validator.run(structure, base.with_settings(**{name: value}))
                    for value in _listed(name, values[name])
                )
            chosen = _best([chosen, *track(trials, f"Choosing {name}")])
        objective = chosen.objective

    start = initialize(data, structure, validator.seed)
    return TunedModel(structure, start, fitter(start, objective, data), chosen, critical)


def development_error(tuned: TunedModel, validator: Validator) -> float | None:
    """Return the percentage of errors on the development rows, or else by cross-validation."""
    if rows := validator.data.development:
        return 100 - accuracy(tuned.fit.bank, rows)
    if not validator.is_possible:
        return None
    return 100 - validator.run(tuned.structure, tuned.fit.objective).accuracy


def _listed(name: str, values: Values) -> Sequence[float]:
    return AUTO_VALUES[name] if isinstance(values, str) else values


def _best(trials: Iterable[Trial]) -> Trial:
    return min(trials, key=lambda trial: trial.brier)


def _probes(objective: Objective, values: Mapping[str, Values], unit: float) -> list[Objective]:
    """Return the objectives under which structures are compared.

    If α is `auto`, there is one without the unlabeled rows and one with them.
    """
    first = {name: _listed(name, values[name])[0] for name in values if name != "alpha"}
    objective = objective.with_settings(**first)
    alphas = values.get("alpha")
    if alphas is None:
        return [objective]
    if isinstance(alphas, str):
        return [objective.with_alpha(0.0), objective.with_alpha(_round(PROBE_WEIGHT * unit))]
    return [objective.with_alpha(min(alphas, key=lambda a: abs(a - PROBE_WEIGHT * unit)))]


def _round(alpha: float) -> float:
    return float(f"{alpha:.2g}")


def _rising_alpha_trials(
    validator: Validator, best: Trial, critical: float, unit: float
) -> Iterator[Trial]:
    """Yield trials at rising α from just below the critical one, until two are clearly worse."""
    alpha = max(critical / ALPHA_STEP, MIN_USEFUL_WEIGHT * unit)
    least_brier = math.inf
    past_peak = 0  # Trials in a row that are clearly past the peak.
    while past_peak < 2 and alpha <= MAX_WEIGHT * unit:
        trial = validator.run(best.structure, best.objective.with_alpha(_round(alpha)))
        past_peak = past_peak + 1 if trial.brier > CLEARLY_WORSE * least_brier else 0
        least_brier = min(least_brier, trial.brier)
        alpha *= ALPHA_STEP
        yield trial
