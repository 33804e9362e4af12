"""The study of many systems under several conditions, all in one process."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

from sslspeech.classification.recipe import ClassifierRecipe
from sslspeech.classification.report import FoldPredictions
from sslspeech.classification.setup import ClassifierSetup
from sslspeech.data.tables.splits import Split
from sslspeech.errors import InputError
from sslspeech.estimation.ascent import accuracy
from sslspeech.estimation.initialization import initialize
from sslspeech.estimation.objectives import Objective
from sslspeech.evaluation.significance import Mean, mean_over_folds
from sslspeech.models.gmm import GMMBank
from sslspeech.runtime.progress import track


@dataclass(frozen=True)
class Point:
    """One objective under one condition; no objective means the starting model.

    Attributes:
        development: Each fold's accuracy on the development rows; empty if there are none.
    """

    condition: str
    objective: Objective | None
    development: Sequence[float]
    test: FoldPredictions

    @property
    def accuracy(self) -> Mean:
        """The accuracy that the paper's curves show: on development rows, or else on test rows."""
        return mean_over_folds(self.development) if self.development else self.test.accuracy


@dataclass(frozen=True)
class Grid:
    """For each condition, its starting model and each system's points."""

    starts: dict[str, Point]
    points: dict[str, dict[str, list[Point]]]


def systems_of(settings: Mapping[str, Mapping[str, Any] | None]) -> dict[str, list[Objective]]:
    """Return each system's objectives, one for every combination of its settings.

    A system's `name` defaults to its key.
    """
    systems = {}
    for key, given in settings.items():
        recipe = ClassifierRecipe.from_settings({}, {"name": key, **(given or {})})
        if "auto" in recipe.open_values.values():
            raise InputError(f"study.systems.{key} needs lists of values, not auto")
        systems[key] = [
            recipe.objective.with_settings(**dict(zip(recipe.open_values, values, strict=True)))
            for values in product(*recipe.open_values.values())
        ]
    return systems


def run_grid(setup: ClassifierSetup, systems: Mapping[str, Sequence[Objective]]) -> Grid:
    """Train every objective, under every condition, on every fold, from shared starts."""
    grid = Grid({}, {})
    objectives = list(dict.fromkeys(o for listed in systems.values() for o in listed))
    for name, varied in track(list(setup.conditions()), "Conditions"):
        splits = varied.splits
        structure = varied.recipe.structure
        if varied.recipe.open_structure or not splits[0].test:
            raise InputError("this study needs data.labeled, and a model without auto settings")
        starts = [
            initialize(split.training, structure, setup.seed_of(fold))
            for fold, split in enumerate(splits)
        ]
        grid.starts[name] = _point(name, None, starts, splits)
        points = {}
        for objective in track(objectives, name):
            banks = [
                setup.fitter.trial(start, objective, split.training).bank
                for start, split in zip(starts, splits, strict=True)
            ]
            points[objective] = _point(name, objective, banks, splits)
        grid.points[name] = {key: [points[o] for o in listed] for key, listed in systems.items()}
    return grid


def _point(
    condition: str, objective: Objective | None, banks: Sequence[GMMBank], splits: Sequence[Split]
) -> Point:
    pairs = list(zip(banks, splits, strict=True))
    development = [
        accuracy(bank, rows) for bank, split in pairs if (rows := split.training.development)
    ]
    predictions = [bank.predict(split.test.features) for bank, split in pairs if split.test]
    return Point(condition, objective, development, FoldPredictions.on_test(predictions, splits))
