"""Training and scoring the systems of one fold: the start, the rounds, and the upper bounds."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from sslspeech.data.corpus import Utterance
from sslspeech.estimation.adaptation import align_adapted
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.models.acoustic import AcousticModel
from sslspeech.recognition import scoring
from sslspeech.recognition.datasets import SpeechSource
from sslspeech.recognition.feature_pipeline import FeaturePipeline
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.recipe import RecognizerRecipe
from sslspeech.recognition.scoring import ScoredHypotheses
from sslspeech.recognition.setup import RecognizerSetup, prepare_lang
from sslspeech.self_training import guidance
from sslspeech.self_training.folds import Fold
from sslspeech.self_training.regime import PartlyTranscribed, Round, SelfTraining, Teacher
from sslspeech.self_training.results import ALONE, BOUND, BOUND_WITH_TEXT, SUPERVISED, SystemResult
from sslspeech.self_training.selection import Choice
from sslspeech.self_training.systems import Comparison, System
from sslspeech.self_training.to_transcribe import worth_transcribing
from sslspeech.training.checkpoints import shared_in_sweep
from sslspeech.training.trainers import run_trainer

log = logging.getLogger(__name__)

STOP_MARGIN = 1.1  # Rounds stop once their error passes this many times the least so far.
LARGEST_SIZE = 16

# A recognizer with its weights chosen, and what it makes of the development speech.
Tuned = tuple[Recognizer, ScoredHypotheses | None]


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
        self.setup = setup
        self.source = source
        self.pipeline = pipeline
        self.fold = fold
        self.saved = saved
        self.results: list[SystemResult] = []
        labeled = fold.labeled.utterances
        self.lang: Lang = saved.lang if saved else prepare_lang(source, labeled)
        transcripts = self._words_of(labeled)
        self.lang.warn_of_unknown(word for words in transcripts.values() for word in words)
        everything = fold.unlabeled.subset([*labeled, *fold.unlabeled.utterances])
        self.data = PartlyTranscribed(everything, transcripts)

    def run(self, comparison: Comparison) -> None:
        """Train and score the start, each system and the bounds, and add them to `results`."""
        main, *others = comparison.systems
        # Without development speech nothing can be compared, and the last round is saved.
        others = others if self.fold.development.utterances else []
        if self.saved:
            sentences = list(self.data.transcripts.values())
            note = "the saved model"
            labeled = self.fold.labeled.utterances
            start = self.setup.fit_to_score(self.saved, self.source, labeled, self.fold.held_out)
            start = self.setup.with_asked_vocabulary(start, sentences, self.source)
            self.setup = self.setup.starting_from(start)
        else:
            with shared_in_sweep():
                start, note = self._supervised(self.data.transcripts, comparison)
        tuned = plain = self._record(SystemResult(SUPERVISED, note=note), start)
        # A saved network may not follow its Gaussians to new speech, so both are compared there.
        if self.saved:
            compares_alone = bool(self.fold.development.utterances)
        else:
            compares_alone = bool(others or self.fold.hidden)
        if start.acoustic.is_mixed and compares_alone:
            plain = self._record_alone(self.results[-1], start)
        teaching = self._guided(tuned, []) if main.guide else tuned[0]
        first_teacher = self._teacher(main.training_round, teaching)
        self._rounds(main, tuned[0], first_teacher, configured=True)
        if others and (main.guide or plain is not tuned):
            first_teacher = self._teacher(main.training_round, plain[0])
        for system in others:
            self._rounds(system, plain[0], first_teacher, configured=False)
        if self.fold.hidden:
            if comparison.to_transcribe:
                self._transcribed_further(tuned[0], comparison)
            self._bounds(tuned[0], self._for_this_fold(main.training_round))

    def _words_of(self, utterances: Sequence[Utterance]) -> dict[str, list[str]]:
        return {u.id: self.lang.lexicon.tokenize(u.text or "") for u in utterances}

    def _supervised(
        self, transcripts: Mapping[str, Sequence[str]], comparison: Comparison
    ) -> tuple[Recognizer, str]:
        """Train a recognizer on `transcripts` alone, and return it with a note of its stage.

        It is the best of the stages, of other sizes and of perturbed copies. If the design has a
        network, that is then added.
        """
        features = self.data.features
        features = features.subset([u for u in features.utterances if u.id in transcripts])
        speech = TranscribedSpeech(features, transcripts, self.lang)
        recipe = self.setup.validated_on(self.fold.development)
        recipe = replace(recipe, trainer={**recipe.trainer, "max_epochs": comparison.start_epochs})
        stages = list(recipe.stages(speech))
        sentences = list(transcripts.values())
        last_model = stages[-1].model
        plain = self.setup.recognizer(self.source, self.pipeline, last_model, self.lang, sentences)
        tried: list[tuple[float, float, str, Recognizer]] = []  # Cost, size, stage and recognizer.

        def consider(size: float, name: str, model: AcousticModel) -> None:
            recognizer, scored = self._tuned(replace(plain, acoustic=model.to(self.setup.device)))
            scoring.log_errors(name if size == 1 else f"{name}, size {size:g}", plain.unit, scored)
            tried.append((scored.cost if scored else 0, size, name, recognizer))

        def best() -> tuple[float, float, str, Recognizer]:
            return min(reversed(tried), key=lambda x: x[0])

        def sized(size: float) -> RecognizerRecipe:
            return replace(recipe, design=replace(recipe.design, size=size * recipe.design.size))

        for stage in stages:
            consider(1, stage.name, stage.model)
        sizes = list(comparison.sizes) if self.fold.development.utterances else []
        for size in sizes:  # The list grows for as long as its largest is the best.
            aligned = speech.part(dict.fromkeys(speech.alignments, 1.0))
            for stage in sized(size).stages(aligned, last_model):
                consider(size, stage.name, stage.model)
            _, best_size, _, _ = best()
            largest = max(sizes)
            if size == sizes[-1] and best_size == largest and 1 < largest < LARGEST_SIZE:
                sizes.append(2 * largest)
        if recipe.perturbs(speech):
            _, size, _, recognizer = best()
            stage, speech = sized(size).perturbed(speech, recognizer.acoustic)
            consider(size, stage.name, stage.model)
        _, size, name, recognizer = best()
        if recipe.design.has_network:
            stage = recipe.network_stage(speech, recognizer.acoustic)
            recognizer = replace(recognizer, acoustic=stage.model)
        return recognizer, f"{name}, size {size:g}"

    def _for_this_fold(self, training_round: Round) -> Round:
        """Return the round with this fold's development speech and prior in its recipe."""
        development = self.setup.validated_on(self.fold.development).development
        prior = self.saved.acoustic.hmm if self.saved else None
        recipe = replace(training_round.recipe, development=development, prior=prior)
        return replace(training_round, recipe=recipe)

    def _teacher(self, training_round: Round, recognizer: Recognizer) -> Teacher:
        hypotheses = training_round.recognize(recognizer, self.fold.unlabeled)
        return training_round.teacher(recognizer, self.data, hypotheses)

    def _guided(self, tuned: Tuned, choices: Sequence[Choice]) -> Recognizer:
        """Return a recognizer as it should teach, given the last round's machine transcripts."""
        recognizer, scored = tuned
        sentences = [*self.data.transcripts.values(), *(x.text.split() for x in choices)]
        if self.data.transcripts and not self.saved:
            recognizer = guidance.with_bigrams(recognizer, sentences)
        return guidance.against_deletions(recognizer, scored) if scored else recognizer

    def _rounds(self, system: System, start: Recognizer, first: Teacher, configured: bool) -> None:
        errors: list[float] = []
        students: list[tuple[Recognizer, SystemResult]] = []
        alone = not configured and any(result.alone for result in self.results)

        def on_round(student: Recognizer, choices: list[Choice]) -> Recognizer | None:
            nonlocal start
            result = SystemResult(
                name=f"{system.name}, round {len(errors) + 1}" if errors else system.name,
                share=sum(choice.selected for choice in choices) / max(1, len(choices)),
                curve=None if errors else system.curve,
                configured=configured,
                alone=alone,
                objective_curves=module.curves,
                selected_error=self._error_of(student, choices, system.training_round.unit),
            )
            tuned = self._record(result, replace(start, acoustic=student.acoustic))
            start = tuned[0]
            errors.append(result.rank)
            students.append((start, result))
            if errors[-1] > STOP_MARGIN * min(errors):
                return None
            return self._guided(tuned, choices) if system.guide else start

        training_round = self._for_this_fold(system.training_round)
        rounds = system.rounds_for(self.fold.unlabeled.seconds)
        module = SelfTraining(first.aligned.recognizer, self.data, training_round, on_round, first)
        run_trainer({**training_round.recipe.trainer, "max_epochs": rounds}, module, system.name)
        if configured and any(result.alone for result in self.results):
            student, result = min(reversed(students), key=lambda x: x[1].rank)
            self._record_alone(replace(result, name=f"{system.name}, best round"), student)

    def _error_of(
        self, recognizer: Recognizer, choices: Sequence[Choice], unit: str | None
    ) -> float | None:
        """Return the error rate of the selected machine transcripts against the hidden ones.

        It is only reported, and is None if none of them has a hidden transcript.
        """
        texts = {x.id: x.text.split() for x in choices if x.selected}
        known = [u for u in self.fold.hidden if u.id in texts]
        if not known:
            return None
        recognizer = replace(recognizer, unit=unit or recognizer.unit)
        return scoring.scored(recognizer, self.fold.unlabeled.subset(known), texts).errors.rate

    def _transcribed_further(self, start: Recognizer, comparison: Comparison) -> None:
        """Score supervised systems with more minutes, random or from `worth_transcribing`."""
        hidden = self.fold.unlabeled.subset(self.fold.hidden)
        minutes = comparison.to_transcribe
        seconds = {
            u.id: hidden.lengths[u.id] / hidden.front_end.frame_rate for u in hidden.utterances
        }
        picked = [draft.id for draft in worth_transcribing(start, hidden, minutes)]
        shuffled = np.random.default_rng(self.setup.recipe.seed).permutation(sorted(seconds))
        drawn = shuffled[np.cumsum([seconds[x] for x in shuffled]) <= 60 * minutes].tolist()
        for kind, names in (("random", drawn), ("picked", picked)):
            more = self._words_of([u for u in self.fold.hidden if u.id in set(names)])
            recognizer, note = self._supervised({**self.data.transcripts, **more}, comparison)
            name = f"{minutes:g} more minutes, {kind}"
            share = len(names) / len(seconds)
            self._record(SystemResult(name, share, note=note, saw_hidden=True), recognizer)

    def _bounds(self, start: Recognizer, training_round: Round) -> None:
        """Score the upper bounds: maximum likelihood with the hidden transcripts revealed."""
        recipe = training_round.recipe
        device = self.setup.device
        words = {**self.data.transcripts, **self._words_of(self.fold.hidden)}
        teacher = training_round.teacher(start, replace(self.data, transcripts=words), [])
        speech = teacher.aligned.speech
        *_, stage = recipe.stages(speech, start.acoustic)
        align_adapted(stage.model.to(device), speech)  # The start's alignments would hold it back.
        *_, stage = recipe.stages(speech, stage.model)
        model = stage.model.to(device)
        if recipe.design.has_network:
            model = recipe.with_network(model, speech, stage.transforms, set())
        bound = replace(start, acoustic=model)
        result = SystemResult(BOUND, 1.0, saw_hidden=True)
        self._record(result, bound)
        if model.is_mixed and any(x.alone for x in self.results):
            self._record_alone(result, bound)
        if not self.source.lm:
            texts = list(words.values())
            bound = self.setup.recognizer(self.source, self.pipeline, model, self.lang, texts)
            self._record(replace(result, name=BOUND_WITH_TEXT), bound)

    def _tuned(self, recognizer: Recognizer) -> Tuned:
        if not self.fold.development.utterances:
            return recognizer, None
        return scoring.tune_decoding(recognizer, self.fold.development, self.setup.decoding)

    def _record_alone(self, result: SystemResult, recognizer: Recognizer) -> Tuned:
        """Score a system's Gaussians without its network."""
        result = replace(result, name=result.name + ALONE, alone=True, configured=False, curve=None)
        acoustic = recognizer.acoustic.gaussians_alone()
        return self._record(result, replace(recognizer, acoustic=acoustic))

    def _record(self, result: SystemResult, recognizer: Recognizer) -> Tuned:
        """Choose a system's decoding weights, and score it."""
        recognizer, result.tuned = self._tuned(recognizer)
        if self.fold.test.utterances:
            result.test = scoring.recognize(recognizer, self.fold.test)
        result.gaussians = recognizer.acoustic.hmm.mixtures.gaussians.count
        if result.tuned:
            errors = result.tuned.describe(recognizer.unit)
            log.info("%s: %s on development speech", result.name, errors)
        scoring.log_errors(result.name, recognizer.unit, result.tuned, result.test)
        if not self.results or (not result.saw_hidden and result.rank <= self.best[1].rank):
            self.best = recognizer, result
        self.results.append(result)
        return recognizer, result.tuned
