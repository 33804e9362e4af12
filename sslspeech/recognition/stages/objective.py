"""The stage that trains Gaussians on lattices, by MMI or another objective.

The numerator is the transcript's alignment. The denominator is a lattice under a weak language
model, to which that alignment is added if it is missing. Lattices are made once, and keep the HMM
state of every frame, so an iteration only scores them again. Transitions stay fixed.
"""

import logging
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

from torch import Tensor

from sslspeech.estimation.adaptation import adapt_means
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.models.hmm import HMM
from sslspeech.recognition import scoring
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.recipe import RecognizerRecipe
from sslspeech.recognition.regimes.likelihood import StageHistory
from sslspeech.recognition.regimes.sequence import (
    SequenceGradientAscent,
    SequenceReestimation,
    SequenceRegime,
)
from sslspeech.recognition.sequence_statistics import DENOMINATOR_ORDERS, SequenceData
from sslspeech.recognition.stages.gaussians import Stage
from sslspeech.runtime.settings import AUTO
from sslspeech.training.trainers import run_trainer

log = logging.getLogger(__name__)

# What `auto` tries, by objective. Without development speech it takes the last.
AUTO_VALUES: dict[str, dict[str, tuple[float, ...]]] = {
    "i_smoothing": {"tau": (25, 400, 100)},
    "smbr": {"tau": (25, 100)},
    "h_criterion": {"h": (0.5, 0.95, 0.8)},
    "hybrid": {"alpha": (0.03, 0.3), "tau": (25, 100)},
    "generative": {"alpha": (0.3, 1)},
}


class AlignedSpeech(NamedTuple):
    """A recognizer, speech that it has aligned, and the speakers' transforms if it needs them."""

    recognizer: Recognizer
    speech: TranscribedSpeech
    transforms: Tensor | None


def refine(recipe: RecognizerRecipe, start: AlignedSpeech, unlabeled: set[str]) -> Stage:
    """Maximize the objective. Development speech chooses its settings and the step to keep.

    Lattices stand in for the transcripts of `unlabeled`, if the objective takes α.
    """
    recognizer, speech, transforms = start
    model, objective = recognizer.acoustic, recipe.objective
    if model.rescorer:
        log.warning("the %s objective leaves out the five-phone rescorer", objective.name)
        model = replace(model, rescorer=None)
    order = DENOMINATOR_ORDERS[recognizer.unit == "phones"]
    weak = replace(recognizer, decoding=replace(recognizer.decoding, order=order))
    data = SequenceData.of(
        speech,
        unlabeled if objective.takes("alpha") else set(),
        transforms,
        weak.decoder() if objective.weights.denominator else None,
        recognizer.decoder(),
    )
    if recipe.prior:
        prior = recipe.prior.to(model.hmm.device)
        moved = adapt_means(prior, speech, speech.features, model.projection, transforms)
        data, model = replace(data, prior=moved), replace(model, hmm=moved)

    recognizer = replace(recognizer, acoustic=model)
    tried = [_maximize(recipe, recognizer, data, objective) for objective in _objectives(recipe)]
    _, stage = min(reversed(tried), key=lambda x: x[0])
    return stage._replace(transforms=transforms)


def _objectives(recipe: RecognizerRecipe) -> list[Objective]:
    grid: dict[str, Any] = {
        name: AUTO_VALUES[recipe.objective.name][name] if values == AUTO else values
        for name, values in recipe.open_values.items()
    }
    settings = [dict(zip(grid, x, strict=True)) for x in product(*grid.values())]
    tried = settings if recipe.development is not None else settings[-1:]
    return [recipe.objective.with_settings(**x) for x in tried]


def _maximize(
    recipe: RecognizerRecipe, recognizer: Recognizer, data: SequenceData, objective: Objective
) -> tuple[float, Stage]:
    hmm, device = recognizer.acoustic.hmm.copy(), recognizer.acoustic.hmm.device

    def with_hmm(hmm: HMM) -> Recognizer:
        return replace(recognizer, acoustic=replace(recognizer.acoustic, hmm=hmm.to(device)))

    def development_error(hmm: HMM) -> float:
        assert recipe.development is not None
        return scoring.recognize(with_hmm(hmm), recipe.development).cost

    validate = None if recipe.development is None else development_error
    arguments = hmm, data, objective, recipe.tolerance, validate
    regime: SequenceRegime = (
        SequenceReestimation(*arguments)
        if recipe.learning_rate is None
        else SequenceGradientAscent(*arguments, learning_rate=recipe.learning_rate)
    )
    run_trainer(recipe.trainer, regime, objective.describe())
    fit, (error, steps, parameters) = regime.result, regime.best
    hmm.load_state_dict(parameters)
    log.info("%s: %s; kept step %d", objective.describe(), fit.describe(), steps)
    frames = sum(data.features.lengths[u.id] for u in data.features.utterances)
    per_frame, last = [x.objective / frames for x in fit.history], fit.history[-1]
    history = StageHistory(per_frame, fit.ending, last.floored, last.starved)
    curves = {}
    if objective.name == "smbr":
        curves["F_sMBR"] = [iteration.f_mmi / data.lm_weight for iteration in fit.history]
    elif objective.weights.denominator:
        curves["F_MMI"] = [iteration.f_mmi for iteration in fit.history]
    if any(iteration.f_ml for iteration in fit.history):
        curves["F_ML"] = [iteration.f_ml for iteration in fit.history]
    return error, Stage(objective.describe(), with_hmm(hmm).acoustic, history, curves=curves)
