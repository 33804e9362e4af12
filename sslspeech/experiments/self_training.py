"""The study of what untranscribed speech adds to a recognizer, by each way of using it."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sslspeech.api.listening import Listener
from sslspeech.api.recognizer import Recognizer
from sslspeech.errors import InputError
from sslspeech.estimation.passes import align_adapted
from sslspeech.estimation.recipe import whole_number
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.experiments import scoring
from sslspeech.experiments.feature_settings import new_listener
from sslspeech.experiments.findings import Findings
from sslspeech.experiments.partial_corpus import Fold, load_partly_transcribed
from sslspeech.experiments.recognizer_setup import RecognizerSetup, pronouncer_for
from sslspeech.experiments.selection_settings import Comparison, System
from sslspeech.experiments.self_training_report import (
    BOUND,
    BOUND_WITH_TEXT,
    SUPERVISED,
    Outcome,
    findings_of,
)
from sslspeech.experiments.speech_data import SpeechSource
from sslspeech.fsa.phone_graph import Pronouncer
from sslspeech.selection.methods import Choice
from sslspeech.training.self_training import Lesson, PartlyTranscribed, SelfTraining, Teacher
from sslspeech.training.trainers import run_trainer

log = logging.getLogger(__name__)

SYNTHETIC_SHARE = 0.25
STOP_MARGIN = 1.1  # Rounds stop once their error passes this many times the least so far.


def run(config: Mapping[str, Any]) -> Findings:
    """Train and score every system on every fold. The first fold's best is saved."""
    setup, data = RecognizerSetup.from_config(config), config["data"]
    comparison, folds = Comparison.of(setup), whole_number("data.folds", data["folds"])
    setup.log_engine()
    start = None if config["start"] is None else setup.saved_model("start", "select")
    source, seed = load_partly_transcribed(data), setup.learner.seed
    listener = (
        start.listener
        if start
        else new_listener(config["features"], source.corpus, seed, setup.device)
    )
    features = listener(source.corpus)
    listener = listener.fitted(features)

    genders, share = data["labeled_gender"], data["labeled"]
    if (data["name"], data["path"], data["unlabeled"], genders, share) == (
        "synthetic",
        *[None] * 4,
    ):
        share = SYNTHETIC_SHARE
    conditions: dict[str | None, list[list[Outcome]]] = {}
    first: Trial | None = None
    for gender in genders if isinstance(genders, list) else [genders]:
        for own in range(seed, seed + folds):
            fold = Fold.of(features, setup.split(source, own), share, gender, own)
            if not fold.unlabeled.utterances:
                raise InputError(
                    f"every utterance of {source.description} has a transcript; name more speech "
                    "with data.unlabeled, or use +experiment=recognize"
                )
            trial = Trial(setup, source, listener, fold, start)
            trial.run(comparison)
            conditions.setdefault(gender, []).append(trial.outcomes)
            first = first or trial
    if first is None:
        raise InputError("data.labeled_gender must be f, m, or a list of those")
    return findings_of(config["title"], source, first.fold, conditions, *first.best)


class Trial:
    """The systems of one fold, all from one start.

    Attributes:
        best: The recognizer with the fewest development errors, the later one of equals.
    """

    best: tuple[Recognizer, Outcome]

    def __init__(
        self,
        setup: RecognizerSetup,
        source: SpeechSource,
        listener: Listener,
        fold: Fold,
        saved: Recognizer | None,
    ) -> None:
        self.setup, self.source, self.listener, self.fold = setup, source, listener, fold
        self.saved, self.outcomes = saved, list[Outcome]()
        labeled = fold.labeled.utterances
        self.pronouncer: Pronouncer = saved.pronouncer if saved else pronouncer_for(source, labeled)
        transcripts = {u.id: self.pronouncer.lexicon.tokenize(u.text or "") for u in labeled}
        self.pronouncer.warn_of_unknown(word for words in transcripts.values() for word in words)
        everything = fold.unlabeled.subset([*labeled, *fold.unlabeled.utterances])
        self.data = PartlyTranscribed(everything, transcripts)

    def run(self, comparison: Comparison) -> None:
        """Fill `outcomes`."""
        if self.saved:
            start = self._record(Outcome(SUPERVISED, note="the saved model"), self.saved)
        else:
            start = self._supervised(comparison)
        lesson = comparison.systems[0].lesson
        teacher = lesson.teacher(start, self.data, lesson.hear(start, self.fold.unlabeled))
        # Without development speech nothing can be compared, and the last round is saved.
        for system in comparison.systems[: None if self.fold.development.utterances else 1]:
            self._rounds(system, teacher, system is comparison.systems[0])
        if self.fold.hidden:
            self._bounds(start, self._fitted(lesson))

    def _supervised(self, comparison: Comparison) -> Recognizer:
        """The best stage at the usual size, or the last stage at another."""
        speech = TranscribedSpeech(self.fold.labeled, self.data.transcripts, self.pronouncer)
        learner, sentences = self.setup.learner, list(self.data.transcripts.values())
        learner = replace(
            learner, trainer={**learner.trainer, "max_epochs": comparison.start_epochs}
        )
        stages = [(1.0, stage) for stage in learner.stages(speech)]
        last = stages[-1][1].model
        for size in comparison.sizes if self.fold.development.utterances else ():
            design = replace(learner.design, size=size * learner.design.size)
            again = speech.part(dict.fromkeys(speech.alignments, 1.0))
            stages += [(size, x) for x in replace(learner, design=design).stages(again, last)]
        plain = self.setup.recognizer(self.source, self.listener, last, self.pronouncer, sentences)
        tried = []
        for size, stage in stages:
            recognizer, error = self._tuned(
                replace(plain, acoustic=stage.model.to(self.setup.device))
            )
            tried.append((error or 0, f"{stage.name}, size {size:g}", recognizer))
        _, note, recognizer = min(reversed(tried), key=lambda x: x[0])
        return self._record(Outcome(SUPERVISED, note=note), recognizer)

    def _fitted(self, lesson: Lesson) -> Lesson:
        """With this fold's judge and prior."""
        judge = self.setup.judged_on(self.fold.development).judge
        learner = replace(
            lesson.learner, judge=judge, prior=self.saved.acoustic.hmm if self.saved else None
        )
        return replace(lesson, learner=learner)

    def _rounds(self, system: System, teacher: Teacher, configured: bool) -> None:
        errors: list[float] = []

        def review(student: Recognizer, choices: list[Choice]) -> Recognizer | None:
            share = sum(choice.selected for choice in choices) / max(1, len(choices))
            name = f"{system.name}, round {len(errors) + 1}" if errors else system.name
            outcome = Outcome(name, share, None if errors else system.curve, configured=configured)
            student = self._record(outcome, student)
            errors.append(outcome.development or 0)
            return student if errors[-1] <= STOP_MARGIN * min(errors) else None

        start, lesson = teacher.aligned.recognizer, self._fitted(system.lesson)
        rounds = {**lesson.learner.trainer, "max_epochs": system.rounds}
        run_trainer(rounds, SelfTraining(start, self.data, lesson, review, teacher))

    def _bounds(self, start: Recognizer, lesson: Lesson) -> None:
        """Maximum likelihood with the true transcripts in place of the recognized."""
        tokenize, learner = self.pronouncer.lexicon.tokenize, lesson.learner
        words = {
            **self.data.transcripts,
            **{u.id: tokenize(u.text or "") for u in self.fold.hidden},
        }
        teacher = lesson.teacher(start, replace(self.data, transcripts=words), [])
        speech, device = teacher.aligned.speech, self.setup.device
        *_, stage = learner.stages(speech, start.acoustic)
        align_adapted(stage.model.to(device), speech)  # The start's alignments would hold it back.
        *_, stage = learner.stages(speech, stage.model)
        bound = replace(start, acoustic=stage.model.to(device))
        self._record(Outcome(BOUND, 1.0), bound)
        if not self.source.lm:
            texts = list(words.values())
            bound = self.setup.recognizer(
                self.source, self.listener, stage.model, self.pronouncer, texts
            )
            self._record(Outcome(BOUND_WITH_TEXT, 1.0), bound)

    def _tuned(self, recognizer: Recognizer) -> tuple[Recognizer, float | None]:
        if not self.fold.development.utterances:
            return recognizer, None
        recognizer, found = scoring.tuned(recognizer, self.fold.development, self.setup.decoding)
        return recognizer, found.errors.rate

    def _record(self, outcome: Outcome, recognizer: Recognizer) -> Recognizer:
        """Score a system. Returns it with its decoding weights chosen."""
        recognizer, outcome.development = self._tuned(recognizer)
        if self.fold.test.utterances:
            outcome.test = scoring.recognize(recognizer, self.fold.test)
        outcome.gaussians = recognizer.acoustic.hmm.mixtures.gaussians.count
        if outcome.development is not None:
            log.info("%s: %.2f%% errors on development speech", outcome.name, outcome.development)
        if not self.outcomes or (not outcome.is_bound and outcome.rank <= self.best[1].rank):
            self.best = recognizer, outcome
        self.outcomes.append(outcome)
        return recognizer
