"""The systems that a study of self-training compares."""

import logging
import math
from dataclasses import dataclass, replace
from typing import Any

from sslspeech.errors import InputError
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.settings import ObjectiveChoice
from sslspeech.recognition.hmm_design import ScorerDesign
from sslspeech.recognition.recipe import RecognizerRecipe
from sslspeech.runtime.settings import AUTO
from sslspeech.runtime.typed_config import checked
from sslspeech.self_training.config import SelectionConfig, SelfTrainingConfig
from sslspeech.self_training.regime import Round
from sslspeech.self_training.selection import RANKING_METHODS, Selector

log = logging.getLogger(__name__)

# The other rankings are tried only at fixed shares.
AT_THE_CUTOFF = ("collective", "confidence", "posterior")
AUTO_ROUNDS = (2, 5)  # The fewest and the most.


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
        """Return the number of rounds. By default less speech gets more, as they are cheap."""
        fewest, most = AUTO_ROUNDS
        return self.rounds or min(most, max(fewest, round(4 / math.sqrt(seconds / 3600))))

    @classmethod
    def of(
        cls, selection: SelectionConfig, recipe: RecognizerRecipe, name: str | None = None
    ) -> "System":
        """Return the system of a `selection` group. Unnamed, it is named and plotted by method."""
        method = selection.chosen_method
        selector = Selector(
            method,
            selection.share,
            selection.alpha,
            selection.beta,
            selection.overlap,
            selection.veto,
            recipe.seed,
        )
        training_round = Round(selector, recipe, selection.unit, selection.retrain)
        curve = None if name else method
        if name is None:
            fixed = selector.share is not None and method in RANKING_METHODS
            name = f"{method}, {selector.share:.0%}" if fixed else method
        elif recipe.objective.name == "hybrid" and recipe.objective.tau:
            name += " with I-smoothing"
        return cls(name, training_round, selection.rounds, curve, selection.guide)


@dataclass(frozen=True)
class Comparison:
    """The systems to compare, the configured one first, and how to train their start.

    Attributes:
        sizes: The other sizes at which the supervised start is tried.
        start_epochs: The most iterations of each stage of the supervised start.
        to_transcribe: Minutes of the hidden transcripts with which to test `worth_transcribing`.
    """

    systems: list[System]
    sizes: list[float]
    start_epochs: int
    to_transcribe: float

    @classmethod
    def of(cls, config: SelfTrainingConfig, recipe: RecognizerRecipe) -> "Comparison":
        """Return the systems that the `study` group names, each with a variant of the recipe."""
        study, selection = config.study, config.selection
        open_alpha = recipe.objective.name == "generative" and recipe.open_values == {"alpha": AUTO}
        open_alpha = open_alpha and type(recipe.objective) is Objective
        new_network = recipe.design.has_network and config.start is None
        if open_alpha and new_network and recipe.learning_rate is None:
            # The network learns from best paths, so lattices for the Gaussians would add little.
            recipe = replace(recipe, objective=Objective("mle"), open_values={})
            log.info(
                "pseudo-labeling: the best paths count as transcripts under maximum likelihood; "
                "set objective.alpha to train by the generative objective instead"
            )
        name = "self-training" if new_network else None
        if recipe.refines:
            name = f"{selection.chosen_method} + {recipe.objective.title}"
        main = System.of(selection, recipe, name)

        # The papers' systems have only Gaussians, one round, and a teacher like the student.
        recipe = replace(
            recipe, design=replace(recipe.design, network=False, scorer=ScorerDesign())
        )
        selection = replace(selection, guide=False, rounds=1)
        plain = RecognizerRecipe(recipe.design, recipe.trainer, recipe.tolerance, recipe.seed)
        systems = {main.name: main}
        for method in study.methods:
            shares: list[float | None] = [*study.shares] if method in RANKING_METHODS else []
            if method in AT_THE_CUTOFF or not shares:
                shares.insert(0, None)
            for share in shares:
                system = System.of(replace(selection, method=method, share=share), plain)
                systems.setdefault(system.name, system)
        for name, changes in study.systems.items():
            if changes:
                systems[name] = _named_system(name, dict(changes), config, selection, recipe)
        compared = list(systems.values()) if study.compare else [main]
        return cls(compared, list(study.sizes), study.start_epochs, study.to_transcribe)


def _named_system(
    name: str,
    changes: dict[str, Any],
    config: SelfTrainingConfig,
    selection: SelectionConfig,
    recipe: RecognizerRecipe,
) -> System:
    """Return an entry of `study.systems`, which changes the selection and perhaps the objective."""
    key = f"study.systems.{name}"
    choice = config.objective
    if "objective" in changes:
        choice = ObjectiveChoice.parse(f"{key}.objective", changes.pop("objective"))
    changeable = vars(selection).keys() - {"unit", "overlap", "guide"}
    if fixed := changes.keys() - changeable:
        raise InputError(f"{key} cannot set {min(fixed)}")
    selection = checked(SelectionConfig, {**vars(selection), **changes}, key)
    recipe = replace(recipe, objective=choice.objective, open_values=choice.open_values)
    return System.of(selection, recipe, name)
