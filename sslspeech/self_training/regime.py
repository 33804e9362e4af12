"""Incremental rounds: recognize the untranscribed speech, select from it, and train again."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from sslspeech.errors import name_some
from sslspeech.estimation.adaptation import SPEAKERS_AT_ONCE, align_adapted
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet
from sslspeech.models.module_scorer import ModuleScorer
from sslspeech.models.network import StateNetwork
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.recipe import AlignedSpeech, RecognizerRecipe
from sslspeech.recognition.stages import Curves
from sslspeech.self_training.hypotheses import Hypothesis
from sslspeech.self_training.selection import Choice, Selector
from sslspeech.training.checkpoints import cached_decoding
from sslspeech.training.regime import PassRegime

log = logging.getLogger(__name__)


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
        """Return a hypothesis for each utterance, except those whose search was cut short."""

        def decode() -> list[Hypothesis]:
            if not features.utterances:
                return []
            return [
                self.selector.summarize(utterance.id, lattice)
                for utterance, lattice in recognizer.decoder(self.unit)(features)
                if not lattice.partial
            ]

        decoded = cached_decoding(recognizer, features, [self.selector, self.unit], decode)
        if lost := sorted({u.id for u in features.utterances} - {x.id for x in decoded}):
            log.warning("not learned from, as the search reached no end: %s", name_some(lost))
        return decoded

    def teacher(
        self, recognizer: Recognizer, data: PartlyTranscribed, hypotheses: list[Hypothesis]
    ) -> Teacher:
        """Align the true transcripts and the recognized ones."""
        grammar = recognizer.decoder(self.unit).grammar
        words = {**data.transcripts, **{h.id: grammar.transcript(h.words) for h in hypotheses}}
        speech = TranscribedSpeech(data.features, words, recognizer.lang)
        speech = speech.part(dict.fromkeys(words, 1.0))
        transforms = align_adapted(recognizer.acoustic, speech)
        return Teacher(hypotheses, AlignedSpeech(recognizer, speech, transforms))

    def student(self, teacher: Teacher) -> tuple[Recognizer, list[Choice], Curves]:
        """Train on the true transcripts, and on those that the selector chooses.

        α weighs only the objective. At any α, 0 too, the model is first regrown on both.
        The curves are those of the objective, if there is one.
        """
        recognizer, speech, transforms = teacher.aligned
        recipe = self.recipe
        choices = self.selector(teacher.hypotheses)
        weights = {**speech.weights, **{x.id: x.weight for x in choices}}
        pseudo_labeled = {x.id for x in choices if weights[x.id]}
        speech = speech.part(weights)
        device = recognizer.acoustic.hmm.device
        if not speech.alignments:
            return recognizer, choices, {}

        curves: Curves = {}
        retraining = self.retrain and bool(pseudo_labeled) and not recipe.prior
        if retraining:
            *_, stage = recipe.stages(speech, recognizer.acoustic)
            recognizer = replace(recognizer, acoustic=stage.model.to(device))
            transforms = stage.transforms
        if recipe.refines or (not retraining and (pseudo_labeled or recipe.prior)):
            stage = recipe.refine(AlignedSpeech(recognizer, speech, transforms), pseudo_labeled)
            recognizer = replace(recognizer, acoustic=stage.model)
            curves = stage.curves
        has_network = any(map(recognizer.acoustic.part, (StateNetwork, ModuleScorer)))
        if pseudo_labeled and (has_network or (recipe.design.has_network and not recipe.prior)):
            model = recipe.with_network(recognizer.acoustic, speech, transforms, pseudo_labeled)
            recognizer = replace(recognizer, acoustic=model)
        return recognizer, choices, curves


class SelfTraining(PassRegime):
    """The regime that runs a round per epoch: it recognizes each batch, then trains a student.

    Args:
        on_round: Is given each round's recognizer and choices. It returns the recognizer to go on
            with, or None to stop.
        first: The teacher of the first round, if it is already known.

    Attributes:
        curves: The curves of the latest round's objective.
    """

    curves: Curves

    def __init__(
        self,
        recognizer: Recognizer,
        data: PartlyTranscribed,
        training_round: Round,
        on_round: Callable[[Recognizer, list[Choice]], Recognizer | None],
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
        student, choices, self.curves = self.training_round.student(teacher)
        self.log("selected", float(sum(choice.selected for choice in choices)), batch_size=1)
        if following := self.on_round(student, choices):
            self.recognizer = following
        else:
            self.trainer.should_stop = True
