"""The stage that trains a network on the Gaussians' frames: the built-in one, or a user's."""

import logging
import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from sslspeech import migrations
from sslspeech.estimation.adaptation import align_adapted
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.models.acoustic import AcousticModel
from sslspeech.models.module_scorer import ModuleScorer
from sslspeech.models.network import StateNetwork
from sslspeech.models.scorers import GaussianScorer, StateScorer, WeightedSum
from sslspeech.recognition.hmm_design import WIDEST_STATIC
from sslspeech.recognition.recipe import RecognizerRecipe
from sslspeech.recognition.training.batches import Batches, TrainingPlan
from sslspeech.recognition.training.fitting import fit_network, new_regime
from sslspeech.recognition.training.frame_training import FrameTraining, StaticBatches
from sslspeech.recognition.training.regime import ScorerTraining
from sslspeech.runtime.user_classes import UserClass
from sslspeech.training import logs

log = logging.getLogger(__name__)

# Of the built-in network.
EPOCHS = 8
STEPS_PER_ROOT_FRAME = 4  # So the time to train grows as the root of the speech.
DRAWN_FROM_SECONDS = 40.0  # The speech from which a step draws its frames.
LEARNING_RATE, FINE_TUNING_RATE = 3e-3, 3e-4
LARGEST_ALPHA = 3.0  # So true transcripts make at least a quarter of the loss.
SCALING_BATCHES = 32


def with_network(
    recipe: RecognizerRecipe,
    model: AcousticModel,
    speech: TranscribedSpeech,
    transforms: Tensor | None,
    recognized: Mapping[str, Sequence[float]],
) -> AcousticModel:
    """Return the model with a network that is trained on `speech`, or its own trained further.

    Args:
        recognized: The confidences of the words of the machine transcripts, by utterance id.
    """
    if model.rescorer:
        log.warning("the network takes the place of the five-phone rescorer")
    design = recipe.design.scorer
    plan = TrainingPlan()
    if recipe.objective.name == "smbr":  # It needs whole utterances, so it takes the plain regime.
        plan = TrainingPlan(objective=recipe.objective)
        recipe = replace(recipe, regime=recipe.regime or UserClass(ScorerTraining))
    training = Batches(model, speech, transforms, recognized, plan)
    is_users = design.module or model.part(ModuleScorer)
    network: StateScorer = (_users_network if is_users else _own_network)(recipe, training)
    terms = (design.gaussian_weight, GaussianScorer()), (design.network_weight, network.eval())
    return replace(model, rescorer=None, scorer=WeightedSum(*terms)).to(model.hmm.device)


def aligned_development(
    model: AcousticModel, features: FeatureSet | None, lang: Lang
) -> tuple[AcousticModel, TranscribedSpeech, Tensor | None] | None:
    """Return the first arguments of held-out speech's `Batches`, or None if none can be aligned."""
    if features is None:
        return None
    words = {u.id: lang.lexicon.tokenize(u.text or "") for u in features.utterances}
    speech = TranscribedSpeech(features, words, lang)
    transforms = align_adapted(model, speech)
    return (model, speech, transforms) if speech.alignments else None


def _users_network(recipe: RecognizerRecipe, training: Batches) -> ModuleScorer:
    """Train `model.scorer.module`, or a copy of the one that the model has already."""
    if trained := training.model.part(ModuleScorer):
        scorer = deepcopy(trained)
    else:
        named = recipe.design.scorer.module
        assert named is not None
        network = named.build(training.width, training.states, seed=recipe.seed)
        scorer = ModuleScorer(network, training.width, training.states, named.arguments)
    scorer.check()
    regime = recipe.regime or UserClass(ScorerTraining)
    development = _development(recipe, training)
    module = new_regime(regime, scorer.module, training, development, seed=recipe.seed)
    naming = scorer.module.state_dict(), regime.kind.__name__, recipe.trainer["max_epochs"]
    former_step = partial(migrations.module_step, training, *naming)
    fit_network(module, scorer.module, training, recipe.trainer, "network", former_step)
    return scorer


def _own_network(recipe: RecognizerRecipe, speech: Batches) -> StateNetwork:
    """Train a `StateNetwork`, or a copy of the one that the model has already."""
    is_projected = speech.speech.features.width <= WIDEST_STATIC
    frames = [kind.counts.sum() for kind in speech.kinds]
    plan = TrainingPlan(
        DRAWN_FROM_SECONDS,
        math.ceil(STEPS_PER_ROOT_FRAME * math.sqrt(sum(frames))),
        min(LARGEST_ALPHA, frames[-1] / frames[0]),
        Objective("mle"),
    )
    parts = speech.model, speech.speech, speech.transforms, speech.recognized
    training = (Batches if is_projected else StaticBatches)(
        *parts, speech.plan if recipe.regime else plan
    )
    if trained := speech.model.part(StateNetwork):
        network = deepcopy(trained).cpu()
    else:
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(recipe.seed)
            shape = recipe.design.scorer.shape
            network = StateNetwork(training.width, training.states, is_projected, shape)
    former_step = partial(migrations.network_step, training, deepcopy(network.state_dict()))
    if not trained:
        network.scale.copy_(_scale_of(training))
    network.counts += training.step_shares * float(training.counts.sum())
    module = new_regime(
        recipe.regime or UserClass(FrameTraining),
        network,
        training,
        _development(recipe, training),
        learning_rate=FINE_TUNING_RATE if trained else LEARNING_RATE,
        seed=recipe.seed,
    )
    trainer = {**recipe.trainer, "max_epochs": EPOCHS}
    fit_network(module, network, training, trainer, "network", partial(former_step, recipe.seed))
    return network


def _scale_of(training: Batches) -> Tensor:
    """Return the factors that take frames halfway to unit variances. More would magnify noise."""
    sample = (training[at] for at in range(0, len(training), 1 + len(training) // SCALING_BATCHES))
    frames: Tensor = torch.cat([batch.features[batch.alignments >= 0] for batch in sample])
    roots = frames.std(0).clamp(min=1e-6).sqrt()
    return 1 / roots / roots.square().mean().sqrt()


def _development(recipe: RecognizerRecipe, training: Batches) -> Batches | None:
    """Return the aligned development speech, if a logger, a callback or a regime may use it."""
    if not (logs.is_kept() or recipe.trainer.get("callbacks") or recipe.regime):
        return None
    aligned = aligned_development(training.model, recipe.development, training.speech.lang)
    return type(training)(*aligned, {}, training.plan) if aligned else None
