"""The `selection` config, and the systems that a study of self-training compares."""

import logging
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from sslspeech.errors import InputError
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.settings import objective_of
from sslspeech.recognition.model import UNITS
from sslspeech.recognition.recipe import RecognizerRecipe
from sslspeech.recognition.setup import RecognizerSetup
from sslspeech.runtime.settings import AUTO, number, whole_number
from sslspeech.self_training.regime import Round
from sslspeech.self_training.selection import RANKING_METHODS, Selector

log = logging.getLogger(__name__)

# The other rankings are tried only at fixed shares.
AT_THE_CUTOFF = ("collective", "confidence", "posterior")
AUTO_ROUNDS = (2, 5)


@dataclass(frozen=True)
class System:
    """A way of using the untranscribed speech. Its first round is a point on `curve`, if named.

    Attributes:
        rounds: None follows the amount of speech.
        guide: Its teachers have the help of `guidance`.
    """

    name: str
    training_round: Round
    rounds: int | None
    curve: str | None = None
    guide: bool = False

    def rounds_for(self, seconds: float) -> int:
        """More rounds for less untranscribed speech, on which they are cheap."""
        fewest, most = AUTO_ROUNDS
        return self.rounds or min(most, max(fewest, round(4 / math.sqrt(seconds / 3600))))

    @classmethod
    def of(
        cls, selection: Mapping[str, Any], recipe: RecognizerRecipe, name: str | None = None
    ) -> "System":
        """From the `selection` group. Without a name, it is named and plotted by its method."""
        share, alpha = (
            None if selection[x] == AUTO else number(f"selection.{x}", selection[x])
            for x in ("share", "alpha")
        )
        beta, overlap = (number(f"selection.{x}", selection[x]) for x in ("beta", "overlap"))
        selector = Selector(
            _method_of(selection),
            *(share, alpha, beta, overlap),
            bool(selection["veto"]),
            recipe.seed,
        )
        if selection["unit"] not in (AUTO, *UNITS):
            raise InputError("selection.unit must be auto, words or phones")
        unit = None if selection["unit"] == AUTO else selection["unit"]
        training_round = Round(selector, recipe, unit, bool(selection["retrain"]))
        rounds, method = selection["rounds"], selector.method
        rounds = None if rounds == AUTO else whole_number("selection.rounds", rounds)
        curve = None if name else method
        if name is None:
            fixed = selector.share is not None and method in RANKING_METHODS
            name = f"{method}, {selector.share:.0%}" if fixed else method
        elif recipe.objective.name == "hybrid" and recipe.objective.tau:
            name += " with I-smoothing"
        return cls(name, training_round, rounds, curve, bool(selection["guide"]))


def _method_of(selection: Mapping[str, Any]) -> str:
    """`auto` takes everything, unless a setting of collective selection has been given."""
    if selection["method"] != AUTO:
        return str(selection["method"])
    usual = {"share": AUTO, "alpha": AUTO, "beta": 1, "overlap": 0.5, "veto": True}
    return "all" if all(selection[key] == x for key, x in usual.items()) else "collective"


@dataclass(frozen=True)
class Comparison:
    """The configured system first; then the supervised start's other sizes and its iterations.

    Attributes:
        to_transcribe: Minutes of the hidden transcripts with which to test `worth_transcribing`.
    """

    systems: list[System]
    sizes: list[float]
    start_epochs: int
    to_transcribe: float

    @classmethod
    def of(cls, setup: RecognizerSetup) -> "Comparison":
        """From the `study` group."""
        study, selection, recipe = setup.config["study"], setup.config["selection"], setup.recipe
        if not all(isinstance(study[key], list) for key in ("methods", "shares", "sizes")):
            raise InputError("study.methods, study.shares and study.sizes must be lists")
        open_alpha = recipe.objective.name == "generative" and recipe.open_values == {"alpha": AUTO}
        new_network = recipe.design.network and setup.config["start"] is None
        if open_alpha and new_network and recipe.learning_rate is None:
            # The network learns from best paths, so lattices for the Gaussians would add little.
            recipe = replace(recipe, objective=Objective("mle"), open_values={})
            log.info(
                "pseudo-labeling: the best paths count as transcripts under maximum likelihood; "
                "set objective.alpha to train by the generative objective instead"
            )
        name = f"{_method_of(selection)} + {recipe.objective.name}" if recipe.refines else None
        main = System.of(selection, recipe, name or "self-training" * new_network or None)
        # The papers' systems have only Gaussians, and a teacher like the student.
        recipe = replace(recipe, design=replace(recipe.design, network=False))
        selection = {**selection, "guide": False}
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
            if unknown := changes.keys() - (selection.keys() - {"unit", "overlap", "guide"}):
                raise InputError(f"study.systems.{name} cannot set {min(unknown)}")
            own = replace(recipe, objective=objective, open_values=open_values)
            systems[name] = System.of({**selection, "rounds": 1, **changes}, own, name)
        sizes = [number("study.sizes", x) for x in study["sizes"]]
        start_epochs = whole_number("study.start_epochs", study["start_epochs"])
        minutes = number("study.to_transcribe", study["to_transcribe"])
        compared = list(systems.values()) if study["compare"] else [main]
        return cls(compared, sizes, start_epochs, minutes)
