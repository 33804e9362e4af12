"""Incremental rounds: recognize the untranscribed speech, select from it, and train again."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from sslspeech.estimation.adaptation import SPEAKERS_AT_ONCE
from sslspeech.features.batches import FeatureSet
from sslspeech.models.module_scorer import ModuleScorer
from sslspeech.models.network import StateNetwork
from sslspeech.recognition import pseudo_labels
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.recipe import RecognizerRecipe
from sslspeech.recognition.selection.hypotheses import Hypothesis
from sslspeech.recognition.selection.selector import Choice, Selector
from sslspeech.recognition.stages.gaussians import Curves
from sslspeech.recognition.stages.network import with_network
from sslspeech.recognition.stages.objective import AlignedSpeech, refine
from sslspeech.training.checkpoints import cached_decoding
from sslspeech.training.regime import PassRegime


@dataclass(frozen=True)
class PartlyTranscribed:
    """All the speech to train on, and the words of the utterances that have a transcript."""

    features: FeatureSet
    transcripts: Mapping[str, Sequence[str]]

    @property
    def untranscribed(self) -> FeatureSet:
        """The features of the utterances that have no transcript."""
        utterances = self.features.utterances
        return self.features.subset([u for u in utterances if u.id not in self.transcripts])


class Teacher(NamedTuple):
    """A recognizer's hypotheses for the untranscribed speech, and its alignment of all speech."""

    hypotheses: list[Hypothesis]
    aligned: AlignedSpeech


class Student(NamedTuple):
    """A round's recognizer, the machine transcripts on offer, and its training's curves."""

    recognizer: Recognizer
    choices: list[Choice]
    curves: Curves


@dataclass(frozen=True)
class Round:
    """The settings and the steps of one round of self-training.

    Attributes:
        unit: The unit of the lattices and the machine transcripts; None is the recognizer's.
        retrain: Grow new trees and mixtures to fit the selected speech, before the objective.
    """

    selector: Selector
    recipe: RecognizerRecipe
    unit: str | None = None
    retrain: bool = True

    def recognize(self, recognizer: Recognizer, features: FeatureSet) -> list[Hypothesis]:
        """Return the hypotheses of untranscribed speech, from a checkpoint if one has them."""

        def decode() -> list[Hypothesis]:
            decoder = recognizer.decoder(self.unit)
            return pseudo_labels.recognize(decoder, features, self.selector.overlap)

        return cached_decoding(recognizer, features, [self.selector, self.unit], decode)

    def teacher(
        self, recognizer: Recognizer, data: PartlyTranscribed, hypotheses: list[Hypothesis]
    ) -> Teacher:
        """Align the true transcripts and the recognized ones."""
        decoder = recognizer.decoder(self.unit)
        aligned = pseudo_labels.align(decoder, data.features, data.transcripts, hypotheses)
        return Teacher(hypotheses, AlignedSpeech(recognizer, *aligned))

    def student(self, teacher: Teacher) -> Student:
        """Train on the true transcripts, and on those that the selector chooses.

        α weighs only the objective. At any α, 0 too, the model is first regrown on both.
        """
        recognizer, speech, transforms = teacher.aligned
        recipe = self.recipe
        choices = self.selector(teacher.hypotheses)
        weights = {**speech.weights, **{x.id: x.weight for x in choices}}
        pseudo_labeled = {x.id for x in choices if weights[x.id]}
        speech = speech.part(weights)
        device = recognizer.acoustic.hmm.device
        if not speech.alignments:
            return Student(recognizer, choices, {})

        curves: Curves = {}
        retraining = self.retrain and bool(pseudo_labeled) and not recipe.prior
        if retraining:
            *_, stage = recipe.stages(speech, recognizer.acoustic)
            recognizer = replace(recognizer, acoustic=stage.model.to(device))
            transforms = stage.transforms
        if recipe.refines or (not retraining and (pseudo_labeled or recipe.prior)):
            stage = refine(recipe, AlignedSpeech(recognizer, speech, transforms), pseudo_labeled)
            recognizer = replace(recognizer, acoustic=stage.model)
            curves = stage.curves
        has_network = any(map(recognizer.acoustic.part, (StateNetwork, ModuleScorer)))
        if pseudo_labeled and (has_network or (recipe.design.has_network and not recipe.prior)):
            taught = [x for x in teacher.hypotheses if x.id in pseudo_labeled]
            confidences = pseudo_labels.confidences_of(taught)
            model = with_network(recipe, recognizer.acoustic, speech, transforms, confidences)
            recognizer = replace(recognizer, acoustic=model)
        return Student(recognizer, choices, curves)


class SelfTraining(PassRegime):
    """The regime that runs a round per epoch: it recognizes each batch, then trains a student.

    Args:
        on_round: Is given each round's student. It returns the next teacher, or None to stop.
        first: The teacher of the first round, if it is already known.
    """

    def __init__(
        self,
        recognizer: Recognizer,
        data: PartlyTranscribed,
        training_round: Round,
        on_round: Callable[[Student], Recognizer | None],
        first: Teacher | None = None,
    ) -> None:
        super().__init__()
        self.recognizer = recognizer
        self.data = data
        self.training_round = training_round
        self.on_round = on_round
        self._teacher = first
        self._decoded: list[Hypothesis] = []

    def batches(self) -> list[FeatureSet]:
        """Return the untranscribed speech in batches of whole speakers, to adapt to.

        Every rank has all the batches, and the decoder divides each among the ranks.
        """
        return list(self.data.untranscribed.by_speakers(SPEAKERS_AT_ONCE))

    def add(self, batch: FeatureSet) -> None:
        if self._teacher is None:
            self._decoded += self.training_round.recognize(self.recognizer, batch)

    def step(self) -> None:
        teacher = self._teacher or self.training_round.teacher(
            self.recognizer, self.data, self._decoded
        )
        self._teacher = None
        self._decoded = []
        student = self.training_round.student(teacher)
        self.log(
            "selected", float(sum(choice.selected for choice in student.choices)), batch_size=1
        )
        if following := self.on_round(student):
            self.recognizer = following
        else:
            self.trainer.should_stop = True
