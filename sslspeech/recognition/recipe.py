"""How a recognizer is trained: its design, its stages and its objective."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from sslspeech.estimation.adaptation import align_adapted
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.settings import Values
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet
from sslspeech.features.front_end import CepstralFrontEnd
from sslspeech.models.acoustic import AcousticModel
from sslspeech.models.hmm import HMM
from sslspeech.recognition.augmentation import with_perturbed_copies
from sslspeech.recognition.hmm_design import HmmDesign
from sslspeech.recognition.stages.gaussians import Stage, train_stages
from sslspeech.runtime.user_classes import UserClass


@dataclass(frozen=True)
class RecognizerRecipe:
    """Trains recognizers.

    Attributes:
        trainer: Arguments of `lightning.Trainer`.
        open_values: Settings of the objective for the `development` speech to choose.
        learning_rate: Maximize the objective by gradient; None is by EM or EBW.
        prior: A saved model's HMM. It is then adapted, rather than trained anew.
        regime: The Lightning module that trains the network, in place of `ScorerTraining`.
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
