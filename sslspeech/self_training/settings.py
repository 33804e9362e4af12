"""The `selection` config, and the systems that a study of self-training compares."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from sslspeech.errors import InputError
from sslspeech.estimation.settings import objective_of
from sslspeech.recognition.model import UNITS
from sslspeech.recognition.recipe import RecognizerRecipe
from sslspeech.recognition.setup import RecognizerSetup
from sslspeech.runtime.settings import AUTO, number, whole_number
from sslspeech.self_training.regime import Round
from sslspeech.self_training.selection import RANKING_METHODS, Selector

AT_THE_CUTOFF = ("collective", "confidence")  # The other rankings are tried at fixed shares.


@dataclass(frozen=True)
class System:
    """A way of using the untranscribed speech. Its first round is a point on `curve`, if named."""

    name: str
    training_round: Round
    rounds: int
    curve: str | None = None

    @classmethod
    def of(
        cls, selection: Mapping[str, Any], recipe: RecognizerRecipe, name: str | None = None
    ) -> "System":
        """From the `selection` group. Without a name, it is named and plotted by its method."""
        alpha, beta, overlap = (
            number(f"selection.{x}", selection[x]) for x in ("alpha", "beta", "overlap")
        )
        selector = Selector(
            selection["method"],
            None if selection["share"] == AUTO else number("selection.share", selection["share"]),
            *(alpha, beta, overlap),
            bool(selection["veto"]),
            recipe.seed,
        )
        if selection["unit"] not in (AUTO, *UNITS):
            raise InputError("selection.unit must be auto, words or phones")
        unit = None if selection["unit"] == AUTO else selection["unit"]
        training_round = Round(selector, recipe, unit, bool(selection["retrain"]))
        rounds, method = whole_number("selection.rounds", selection["rounds"]), selector.method
        if name is not None:
            return cls(name, training_round, rounds)
        fixed = selector.share is not None and method in RANKING_METHODS
        return cls(
            f"{method}, {selector.share:.0%}" if fixed else method, training_round, rounds, method
        )


@dataclass(frozen=True)
class Comparison:
    """The configured system first; then the supervised start's other sizes and its iterations."""

    systems: list[System]
    sizes: list[float]
    start_epochs: int

    @classmethod
    def of(cls, setup: RecognizerSetup) -> "Comparison":
        """From the `study` group."""
        study, selection, recipe = setup.config["study"], setup.config["selection"], setup.recipe
        if not all(isinstance(study[key], list) for key in ("methods", "shares", "sizes")):
            raise InputError("study.methods, study.shares and study.sizes must be lists")
        name = f"{selection['method']} + {recipe.objective.name}" if recipe.refines else None
        main = System.of(selection, recipe, name)
        plain = RecognizerRecipe(recipe.design, recipe.trainer, recipe.tolerance, recipe.seed)
        systems = {main.name: main}
        for method in study["methods"]:
            shares = study["shares"] * (method in RANKING_METHODS)
            for share in [AUTO] * (method in AT_THE_CUTOFF or not shares) + shares:
                one_round = {**selection, "method": method, "share": share, "rounds": 1}
                system = System.of(one_round, plain)
                systems.setdefault(system.name, system)
        for name, changes in ((k, dict(v)) for k, v in study["systems"].items() if v):
            group = changes.pop("objective", setup.config["objective"])
            objective, open_values = objective_of(group)
            if unknown := changes.keys() - (selection.keys() - {"unit", "overlap"}):
                raise InputError(f"study.systems.{name} cannot set {min(unknown)}")
            own = replace(recipe, objective=objective, open_values=open_values)
            systems[name] = System.of({**selection, "rounds": 1, **changes}, own, name)
        sizes = [number("study.sizes", x) for x in study["sizes"]]
        start_epochs = whole_number("study.start_epochs", study["start_epochs"])
        return cls(list(systems.values()), sizes, start_epochs)
