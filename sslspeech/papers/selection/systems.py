"""The systems that the `study` group asks for, beside the configured one."""

from dataclasses import replace
from typing import Any

from sslspeech.errors import InputError
from sslspeech.estimation.settings import ObjectiveChoice
from sslspeech.recognition.config import PipelineConfig
from sslspeech.recognition.hmm_design import ScorerDesign
from sslspeech.recognition.recipe import RecognizerRecipe
from sslspeech.recognition.selection.config import SelectionConfig
from sslspeech.recognition.selection.selector import RANKING_METHODS
from sslspeech.runtime.typed_config import checked

# The other rankings are tried only at fixed shares.
AT_THE_CUTOFF = ("collective", "confidence", "posterior")

# A system's selection, its recipe, and its name unless its method gives that.
Variant = tuple[SelectionConfig, RecognizerRecipe, str | None]


def variants(config: PipelineConfig, recipe: RecognizerRecipe) -> list[Variant]:
    """Return the papers' systems. They have only Gaussians, one round, and no guided teacher."""
    study = config.study
    assert config.selection is not None
    design = replace(recipe.design, network=False, scorer=ScorerDesign())
    selection = replace(config.selection, guide=False, rounds=1)
    plain = RecognizerRecipe(design, recipe.trainer, recipe.tolerance, recipe.seed)
    found: list[Variant] = []
    for method in study.methods:
        shares: list[float | None] = [*study.shares] if method in RANKING_METHODS else []
        if method in AT_THE_CUTOFF or not shares:
            shares.insert(0, None)
        found += [(replace(selection, method=method, share=x), plain, None) for x in shares]
    for name, changes in study.systems.items():
        if changes:
            own_recipe = replace(recipe, design=design)
            found.append(_named_variant(name, dict(changes), config, selection, own_recipe))
    for own_selection, _, _ in found:
        own_selection.selector(recipe.seed)  # It checks the settings.
    return found if study.compare else []


def _named_variant(
    name: str,
    changes: dict[str, Any],
    config: PipelineConfig,
    selection: SelectionConfig,
    recipe: RecognizerRecipe,
) -> Variant:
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
    return selection, recipe, name
