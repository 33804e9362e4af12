"""How a recognizer is trained: its design, its stages and its objective."""

import logging
from collections.abc import Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field, replace
from inspect import signature
from itertools import product
from typing import Any, NamedTuple

from torch import Tensor

from sslspeech.estimation.adaptation import adapt_means, align_adapted
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.settings import Values
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet
from sslspeech.features.front_end import CepstralFrontEnd
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.models.acoustic import AcousticModel
from sslspeech.models.hmm import HMM
from sslspeech.models.module_scorer import ModuleScorer
from sslspeech.models.scorers import GaussianScorer, StateScorer, WeightedSum
from sslspeech.recognition import scoring
from sslspeech.recognition.aligned_batches import Batches
from sslspeech.recognition.augmentation import with_perturbed_copies
from sslspeech.recognition.hmm_design import HmmDesign
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.regimes.likelihood import StageHistory
from sslspeech.recognition.regimes.network import EPOCHS, NetworkTraining
from sslspeech.recognition.regimes.scorer import ScorerTraining
from sslspeech.recognition.regimes.sequence import (
    SequenceGradientAscent,
    SequenceReestimation,
    SequenceRegime,
)
from sslspeech.recognition.sequence_statistics import DENOMINATOR_ORDERS, SequenceData
from sslspeech.recognition.stages import Stage, train_stages
from sslspeech.runtime import ranks
from sslspeech.runtime.settings import AUTO
from sslspeech.runtime.user_classes import UserClass
from sslspeech.training import logs
from sslspeech.training.trainers import run_trainer

log = logging.getLogger(__name__)

# What `auto` tries, by objective. Without development speech it takes the last.
AUTO_VALUES: dict[str, dict[str, tuple[float, ...]]] = {
    "i_smoothing": {"tau": (25, 400, 100)},
    "h_criterion": {"h": (0.5, 0.95, 0.8)},
    "hybrid": {"alpha": (0.03, 0.3), "tau": (25, 100)},
    "generative": {"alpha": (0.3, 1)},
}


class AlignedSpeech(NamedTuple):
    """A recognizer, speech that it has aligned, and the speakers' transforms if it needs them."""

    recognizer: Recognizer
    speech: TranscribedSpeech
    transforms: Tensor | None


@dataclass(frozen=True)
class RecognizerRecipe:
    """Trains recognizers.

    Attributes:
        trainer: Arguments of `lightning.Trainer`.
        open_values: Settings of the objective for the `development` speech to choose.
        learning_rate: Maximize the objective by gradient; None is by EM or EBW.
        prior: A saved model's HMM. It is then adapted, rather than trained anew.
        regime: The Lightning module that trains a user's network, in place of `ScorerTraining`.
    """

    design: HmmDesign
    trainer: Mapping[str, Any]
    tolerance: float
    seed: int
    objective: Objective = field(default_factory=lambda: Objective("mle"))
    open_values: Mapping[str, Values] = field(default_factory=dict)
    learning_rate: float | None = None
    development: FeatureSet | None = None
    prior: HMM | None = None
    regime: UserClass | None = None

    @property
    def refines(self) -> bool:
        """Whether there is more to do than the stages' maximum likelihood."""
        return self.objective.title != "mle" or self.learning_rate is not None

    def stages(
        self, speech: TranscribedSpeech, start: AcousticModel | None = None
    ) -> Iterator[Stage]:
        """See `train_stages`."""
        return train_stages(speech, self.design, self.trainer, self.tolerance, self.seed, start)

    def perturbs(self, speech: TranscribedSpeech) -> bool:
        """Whether there is a `perturbed` stage. Only cepstra can be altered for it."""
        return self.design.perturb and isinstance(speech.features.front_end, CepstralFrontEnd)

    def perturbed(
        self, speech: TranscribedSpeech, model: AcousticModel
    ) -> tuple[Stage, TranscribedSpeech]:
        """The last stage again, on the speech and a copy of it in other voices; and that speech."""
        align_adapted(model, speech)
        speech = with_perturbed_copies(speech, self.seed, in_rooms=False)
        *_, stage = self.stages(speech, model)
        return stage._replace(name="perturbed"), speech

    def network_stage(self, speech: TranscribedSpeech, model: AcousticModel) -> Stage:
        """`with_network`, for true transcripts that the model has yet to align."""
        transforms = align_adapted(model, speech)
        model = self.with_network(model, speech, transforms, set())
        return Stage("network", model, StageHistory(), transforms)

    def with_network(
        self,
        model: AcousticModel,
        speech: TranscribedSpeech,
        transforms: Tensor | None,
        machine: set[str],
    ) -> AcousticModel:
        """Return the model with a network that is trained on the alignments of `speech`.

        Args:
            machine: The ids of the utterances whose transcripts were recognized.
        """
        if model.rescorer:
            log.warning("the network takes the place of the five-phone rescorer")
        design = self.design.scorer
        network: StateScorer
        if design.module or model.part(ModuleScorer):
            network = self._users_network(model, speech, transforms, machine)
        else:
            development = self._development_batches(model, speech.lang)
            module = NetworkTraining(
                model, speech, transforms, machine, design.shape, self.seed, development
            )
            run_trainer({**self._validating(), "max_epochs": EPOCHS}, module, "network")
            network = module.network
        # Ranks on different processors may round differently, and must go on with one model.
        network.load_state_dict(ranks.on_rank_zero(network.cpu().state_dict))
        scorer = WeightedSum(
            (design.gaussian_weight, GaussianScorer()), (design.network_weight, network.eval())
        )
        return replace(model, rescorer=None, scorer=scorer).to(model.hmm.device)

    def _users_network(
        self,
        model: AcousticModel,
        speech: TranscribedSpeech,
        transforms: Tensor | None,
        machine: set[str],
    ) -> ModuleScorer:
        """Train `model.scorer.module`, or a copy of the one that the model has already."""
        training = Batches(model, speech, transforms, machine)
        if trained := model.part(ModuleScorer):
            scorer = deepcopy(trained)
        else:
            named = self.design.scorer.module
            assert named is not None
            network = named.build(training.width, training.states, seed=self.seed)
            scorer = ModuleScorer(network, training.width, training.states, named.arguments)
        scorer.check()
        regime = self.regime or UserClass(ScorerTraining)
        if issubclass(regime.kind, ScorerTraining) and "seed" in signature(regime.kind).parameters:
            regime = replace(regime, arguments={"seed": self.seed, **regime.arguments})
        development = self._development_batches(model, speech.lang)
        module = regime.build(scorer.module.train(), training, development, seed=self.seed)
        run_trainer(self._validating(), module, "network")
        return scorer

    def _validating(self) -> dict[str, Any]:
        """Return the trainer's arguments for a regime that has a `validation_step`."""
        return {"num_sanity_val_steps": 0, **self.trainer}

    def _development_batches(self, model: AcousticModel, lang: Lang) -> Batches | None:
        """Return the aligned development speech, if a logger, a callback or a regime may use it."""
        is_watched = any(ranks.all_gather(logs.is_kept())) or self.trainer.get("callbacks")
        if self.development is None or not (is_watched or self.regime):
            return None
        words = {u.id: lang.lexicon.tokenize(u.text or "") for u in self.development.utterances}
        speech = TranscribedSpeech(self.development, words, lang)
        transforms = align_adapted(model, speech)
        return Batches(model, speech, transforms) if speech.alignments else None

    def refine(self, start: AlignedSpeech, unlabeled: set[str]) -> Stage:
        """Maximize the objective. Development speech chooses its settings and the step to keep.

        Lattices stand in for the transcripts of `unlabeled`, if the objective takes α.
        """
        recognizer, speech, transforms = start
        model, objective = recognizer.acoustic, self.objective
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
        if self.prior:
            prior = self.prior.to(model.hmm.device)
            moved = adapt_means(prior, speech, speech.features, model.projection, transforms)
            data, model = replace(data, prior=moved), replace(model, hmm=moved)

        recognizer = replace(recognizer, acoustic=model)
        tried = [self._maximize(recognizer, data, objective) for objective in self._objectives()]
        _, stage = min(reversed(tried), key=lambda x: x[0])
        return stage._replace(transforms=transforms)

    def _objectives(self) -> list[Objective]:
        grid: dict[str, Any] = {
            name: AUTO_VALUES[self.objective.name][name] if values == AUTO else values
            for name, values in self.open_values.items()
        }
        settings = [dict(zip(grid, x, strict=True)) for x in product(*grid.values())]
        tried = settings if self.development is not None else settings[-1:]
        return [self.objective.with_settings(**x) for x in tried]

    def _maximize(
        self, recognizer: Recognizer, data: SequenceData, objective: Objective
    ) -> tuple[float, Stage]:
        hmm, device = recognizer.acoustic.hmm.copy(), recognizer.acoustic.hmm.device

        def with_hmm(hmm: HMM) -> Recognizer:
            return replace(recognizer, acoustic=replace(recognizer.acoustic, hmm=hmm.to(device)))

        def development_error(hmm: HMM) -> float:
            assert self.development is not None
            return scoring.recognize(with_hmm(hmm), self.development).cost

        validate = None if self.development is None else development_error
        arguments = hmm, data, objective, self.tolerance, validate
        regime: SequenceRegime = (
            SequenceReestimation(*arguments)
            if self.learning_rate is None
            else SequenceGradientAscent(*arguments, learning_rate=self.learning_rate)
        )
        run_trainer(self.trainer, regime, objective.describe())
        fit, (error, steps, parameters) = regime.result, regime.best
        hmm.load_state_dict(parameters)
        log.info("%s: %s; kept step %d", objective.describe(), fit.describe(), steps)
        frames = sum(data.features.lengths[u.id] for u in data.features.utterances)
        per_frame, last = [x.objective / frames for x in fit.history], fit.history[-1]
        history = StageHistory(per_frame, fit.ending, last.floored, last.starved)
        curves = {}
        if objective.weights.denominator:
            curves["F_MMI"] = [iteration.f_mmi for iteration in fit.history]
        if any(iteration.f_ml for iteration in fit.history):
            curves["F_ML"] = [iteration.f_ml for iteration in fit.history]
        return error, Stage(objective.describe(), with_hmm(hmm).acoustic, history, curves=curves)
