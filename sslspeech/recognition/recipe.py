"""How a recognizer is trained: its design, its stages and its objective."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, NamedTuple

from torch import Tensor

from sslspeech.estimation.adaptation import adapt_means, align_adapted
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.settings import Values
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.front_end import CepstralFrontEnd
from sslspeech.models.acoustic import AcousticModel
from sslspeech.models.hmm import HMM
from sslspeech.models.scorers import GaussianScorer, WeightedSum
from sslspeech.recognition.augmentation import with_perturbed_copies
from sslspeech.recognition.hmm_design import HmmDesign
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.regimes.likelihood import StageHistory
from sslspeech.recognition.regimes.network import EPOCHS, NetworkTraining
from sslspeech.recognition.regimes.sequence import (
    SequenceGradientAscent,
    SequenceReestimation,
    SequenceRegime,
)
from sslspeech.recognition.sequence_statistics import DENOMINATOR_ORDERS, SequenceData
from sslspeech.recognition.stages import Stage, train_stages
from sslspeech.runtime import ranks
from sslspeech.runtime.settings import AUTO
from sslspeech.training.trainers import run_trainer

log = logging.getLogger(__name__)

# What `auto` tries, by objective. Without development speech it takes the last.
AUTO_VALUES: dict[str, dict[str, tuple[float, ...]]] = {
    "i_smoothing": {"tau": (25, 400, 100)},
    "h_criterion": {"h": (0.5, 0.95, 0.8)},
    "hybrid": {"alpha": (0.03, 0.3), "tau": (25, 100)},
    "generative": {"alpha": (0.3, 1)},
}

# A recognizer's error on development speech.
DevelopmentError = Callable[[Recognizer], float]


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
        open_values: Settings of the objective for `development_error` to choose.
        learning_rate: Maximize the objective by gradient; None is by EM or EBW.
        prior: A saved model's HMM. It is then adapted, rather than trained anew.
    """

    design: HmmDesign
    trainer: Mapping[str, Any]
    tolerance: float
    seed: int
    objective: Objective = field(default_factory=lambda: Objective("mle"))
    open_values: Mapping[str, Values] = field(default_factory=dict)
    learning_rate: float | None = None
    development_error: DevelopmentError | None = None
    prior: HMM | None = None

    @property
    def refines(self) -> bool:
        """Whether there is more to do than the stages' maximum likelihood."""
        return self.objective.name != "mle" or self.learning_rate is not None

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
        """With a network that is trained on the alignments. See `NetworkTraining`."""
        if model.rescorer:
            log.warning("the network takes the place of the five-phone rescorer")
        design = self.design.scorer
        module = NetworkTraining(model, speech, transforms, machine, design.shape, self.seed)
        run_trainer({**self.trainer, "max_epochs": EPOCHS}, module)
        module.restore(ranks.on_rank_zero(module.cpu().state))
        scorer = WeightedSum(
            (design.gaussian_weight, GaussianScorer()),
            (design.network_weight, module.network.eval()),
        )
        return replace(model, rescorer=None, scorer=scorer).to(model.hmm.device)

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
            weak.decoder() if objective.denominator_weight else None,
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
        tried = settings if self.development_error else settings[-1:]
        return [self.objective.with_settings(**x) for x in tried]

    def _maximize(
        self, recognizer: Recognizer, data: SequenceData, objective: Objective
    ) -> tuple[float, Stage]:
        hmm, device = recognizer.acoustic.hmm.copy(), recognizer.acoustic.hmm.device

        def with_hmm(hmm: HMM) -> Recognizer:
            return replace(recognizer, acoustic=replace(recognizer.acoustic, hmm=hmm.to(device)))

        error_of = self.development_error
        validate = (lambda x: error_of(with_hmm(x))) if error_of else None
        arguments = hmm, data, objective, self.tolerance, validate
        regime: SequenceRegime = (
            SequenceReestimation(*arguments)
            if self.learning_rate is None
            else SequenceGradientAscent(*arguments, learning_rate=self.learning_rate)
        )
        run_trainer(self.trainer, regime)
        fit, (error, steps, parameters) = regime.result, regime.best
        hmm.load_state_dict(parameters)
        log.info("%s: %s; kept step %d", objective.describe(), fit.describe(), steps)
        frames = sum(data.features.lengths[u.id] for u in data.features.utterances)
        per_frame, last = [x.objective / frames for x in fit.history], fit.history[-1]
        history = StageHistory(per_frame, fit.ending, last.floored, last.starved)
        curves = {}
        if objective.denominator_weight:
            curves["F_MMI"] = [iteration.f_mmi for iteration in fit.history]
        if any(iteration.f_ml for iteration in fit.history):
            curves["F_ML"] = [iteration.f_ml for iteration in fit.history]
        return error, Stage(objective.describe(), with_hmm(hmm).acoustic, history, curves=curves)
