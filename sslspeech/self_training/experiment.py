"""The study of what untranscribed speech adds to a recognizer, by each way of using it."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sslspeech.errors import InputError
from sslspeech.estimation.adaptation import align_adapted
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.recognition import scoring
from sslspeech.recognition.datasets import SpeechSource, load_partly_transcribed
from sslspeech.recognition.feature_pipeline import FeaturePipeline
from sslspeech.recognition.long_training import in_short_utterances
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.setup import RecognizerSetup, new_pipeline, prepare_lang
from sslspeech.runtime.settings import whole_number
from sslspeech.self_training.folds import Fold, labeled_share
from sslspeech.self_training.regime import PartlyTranscribed, Round, SelfTraining, Teacher
from sslspeech.self_training.report import (
    BOUND,
    BOUND_WITH_TEXT,
    SUPERVISED,
    SystemResult,
    results_of,
)
from sslspeech.self_training.selection import Choice
from sslspeech.self_training.settings import Comparison, System
from sslspeech.training.results import RunResults
from sslspeech.training.trainers import run_trainer

log = logging.getLogger(__name__)

STOP_MARGIN = 1.1  # Rounds stop once their error passes this many times the least so far.


def run(config: Mapping[str, Any]) -> RunResults:
    """Train and score every system on every fold. The first fold's best is saved."""
    setup, data = RecognizerSetup.from_config(config), config["data"]
    comparison, folds = Comparison.of(setup), whole_number("data.folds", data["folds"])
    if data.get("boundaries"):
        raise InputError("data.boundaries is for +experiment=recognize; give its model as start")
    setup.log_engine()
    start = None if config["start"] is None else setup.saved_model("start")
    source, seed = (
        in_short_utterances(load_partly_transcribed(data), setup.recipe),
        setup.recipe.seed,
    )
    if start:
        pipeline = start.pipeline
    else:
        pipeline = new_pipeline(config["features"], source.corpus, seed, setup.device)
    features = pipeline(source.corpus)
    pipeline = pipeline.fitted(features)

    genders, share = data["labeled_gender"], labeled_share(data)
    conditions: dict[str | None, list[list[SystemResult]]] = {}
    first: FoldStudy | None = None
    for gender in genders if isinstance(genders, list) else [genders]:
        for own in range(seed, seed + folds):
            fold = Fold.of(features, setup.split(source, own), share, gender, own)
            if not fold.unlabeled.utterances:
                raise InputError(
                    f"every utterance of {source.description} has a transcript; name more speech "
                    "with data.unlabeled, or use +experiment=recognize"
                )
            study = FoldStudy(setup, source, pipeline, fold, start)
            study.run(comparison)
            conditions.setdefault(gender, []).append(study.results)
            first = first or study
    if first is None:
        raise InputError("data.labeled_gender must be f, m, or a list of those")
    return results_of(config["title"], source, first.fold, conditions, *first.best)


class FoldStudy:
    """The systems of one fold, all from one start.

    Attributes:
        best: The recognizer with the fewest development errors, the later one of equals.
    """

    best: tuple[Recognizer, SystemResult]

    def __init__(
        self,
        setup: RecognizerSetup,
        source: SpeechSource,
        pipeline: FeaturePipeline,
        fold: Fold,
        saved: Recognizer | None,
    ) -> None:
        self.setup, self.source, self.pipeline, self.fold = setup, source, pipeline, fold
        self.saved, self.results = saved, list[SystemResult]()
        labeled = fold.labeled.utterances
        self.lang: Lang = saved.lang if saved else prepare_lang(source, labeled)
        transcripts = {u.id: self.lang.lexicon.tokenize(u.text or "") for u in labeled}
        self.lang.warn_of_unknown(word for words in transcripts.values() for word in words)
        everything = fold.unlabeled.subset([*labeled, *fold.unlabeled.utterances])
        self.data = PartlyTranscribed(everything, transcripts)

    def run(self, comparison: Comparison) -> None:
        """Fill `results`."""
        if self.saved:
            start = self._record(SystemResult(SUPERVISED, note="the saved model"), self.saved)
        else:
            start = self._supervised(comparison)
        training_round = comparison.systems[0].training_round
        teacher = training_round.teacher(
            start, self.data, training_round.recognize(start, self.fold.unlabeled)
        )
        # Without development speech nothing can be compared, and the last round is saved.
        for system in comparison.systems[: None if self.fold.development.utterances else 1]:
            self._rounds(system, teacher, system is comparison.systems[0])
        if self.fold.hidden:
            self._bounds(start, self._for_this_fold(training_round))

    def _supervised(self, comparison: Comparison) -> Recognizer:
        """The best stage at the usual size, or the last stage at another."""
        speech = TranscribedSpeech(self.fold.labeled, self.data.transcripts, self.lang)
        recipe, sentences = self.setup.recipe, list(self.data.transcripts.values())
        recipe = replace(recipe, trainer={**recipe.trainer, "max_epochs": comparison.start_epochs})
        stages = [(1.0, stage) for stage in recipe.stages(speech)]
        last = stages[-1][1].model
        for size in comparison.sizes if self.fold.development.utterances else ():
            design = replace(recipe.design, size=size * recipe.design.size)
            again = speech.part(dict.fromkeys(speech.alignments, 1.0))
            stages += [(size, x) for x in replace(recipe, design=design).stages(again, last)]
        plain = self.setup.recognizer(self.source, self.pipeline, last, self.lang, sentences)
        tried = []
        for size, stage in stages:
            model = stage.model.to(self.setup.device)
            recognizer, error = self._tuned(replace(plain, acoustic=model))
            tried.append((error or 0, f"{stage.name}, size {size:g}", recognizer))
        _, note, recognizer = min(reversed(tried), key=lambda x: x[0])
        return self._record(SystemResult(SUPERVISED, note=note), recognizer)

    def _for_this_fold(self, training_round: Round) -> Round:
        """With this fold's development speech and prior."""
        development_error = self.setup.validated_on(self.fold.development).development_error
        prior = self.saved.acoustic.hmm if self.saved else None
        recipe = replace(training_round.recipe, development_error=development_error, prior=prior)
        return replace(training_round, recipe=recipe)

    def _rounds(self, system: System, teacher: Teacher, configured: bool) -> None:
        errors: list[float] = []

        def on_round(student: Recognizer, choices: list[Choice]) -> Recognizer | None:
            share = sum(choice.selected for choice in choices) / max(1, len(choices))
            name = f"{system.name}, round {len(errors) + 1}" if errors else system.name
            curve = None if errors else system.curve
            result = SystemResult(name, share, curve, configured=configured)
            student = self._record(result, student)
            errors.append(result.development or 0)
            return student if errors[-1] <= STOP_MARGIN * min(errors) else None

        start, training_round = (
            teacher.aligned.recognizer,
            self._for_this_fold(system.training_round),
        )
        rounds = {**training_round.recipe.trainer, "max_epochs": system.rounds}
        run_trainer(rounds, SelfTraining(start, self.data, training_round, on_round, teacher))

    def _bounds(self, start: Recognizer, training_round: Round) -> None:
        """Maximum likelihood with the true transcripts in place of the recognized."""
        tokenize, recipe = self.lang.lexicon.tokenize, training_round.recipe
        hidden = {u.id: tokenize(u.text or "") for u in self.fold.hidden}
        words = {**self.data.transcripts, **hidden}
        teacher = training_round.teacher(start, replace(self.data, transcripts=words), [])
        speech, device = teacher.aligned.speech, self.setup.device
        *_, stage = recipe.stages(speech, start.acoustic)
        align_adapted(stage.model.to(device), speech)  # The start's alignments would hold it back.
        *_, stage = recipe.stages(speech, stage.model)
        bound = replace(start, acoustic=stage.model.to(device))
        self._record(SystemResult(BOUND, 1.0), bound)
        if not self.source.lm:
            texts = list(words.values())
            bound = self.setup.recognizer(self.source, self.pipeline, stage.model, self.lang, texts)
            self._record(SystemResult(BOUND_WITH_TEXT, 1.0), bound)

    def _tuned(self, recognizer: Recognizer) -> tuple[Recognizer, float | None]:
        if not self.fold.development.utterances:
            return recognizer, None
        recognizer, found = scoring.tune_weights(
            recognizer, self.fold.development, self.setup.decoding
        )
        return recognizer, found.errors.rate

    def _record(self, result: SystemResult, recognizer: Recognizer) -> Recognizer:
        """Score a system. Returns it with its decoding weights chosen."""
        recognizer, result.development = self._tuned(recognizer)
        if self.fold.test.utterances:
            result.test = scoring.recognize(recognizer, self.fold.test)
        result.gaussians = recognizer.acoustic.hmm.mixtures.gaussians.count
        if result.development is not None:
            log.info("%s: %.2f%% errors on development speech", result.name, result.development)
        if not self.results or (not result.is_bound and result.rank <= self.best[1].rank):
            self.best = recognizer, result
        self.results.append(result)
        return recognizer
