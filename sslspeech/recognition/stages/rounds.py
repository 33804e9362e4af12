"""The stage that learns from untranscribed speech, in rounds of pseudo-labels.

A student gains only if it is told something that it could not have found by itself. So in
`self_train` the Gaussians and a network, which make different mistakes, are both trained on the
best path under the sum of their scores. Noise or masking for that student, weighting its frames by
confidence, and a phone model of the machine transcripts did not help on Mboshi's development
speech.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from sslspeech.estimation.objectives import Objective
from sslspeech.recognition import guidance, scoring
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.pseudo_labels import confidences_of
from sslspeech.recognition.recipe import RecognizerRecipe
from sslspeech.recognition.regimes.self_training import (
    PartlyTranscribed,
    Round,
    SelfTraining,
    Student,
    Teacher,
)
from sslspeech.recognition.selection.config import SelectionConfig
from sslspeech.recognition.selection.hypotheses import Hypothesis
from sslspeech.recognition.selection.selector import RANKING_METHODS, Choice, Selector
from sslspeech.recognition.stages.encoder import with_encoder
from sslspeech.recognition.stages.results import StageResult, best_of
from sslspeech.recognition.stages.run import FoldRun
from sslspeech.runtime.settings import AUTO
from sslspeech.training.checkpoints import shared_in_sweep
from sslspeech.training.trainers import run_trainer

log = logging.getLogger(__name__)

STOP_MARGIN = 1.1  # Rounds stop once their error passes this many times the least so far.


@dataclass(frozen=True)
class System:
    """A way of using the untranscribed speech.

    Attributes:
        method: Its first round is a point on the curve of this method of selection.
        guide: Its teachers have the help of `guidance`.
    """

    name: str
    training_round: Round
    rounds: int
    method: str | None = None
    guide: bool = False

    @classmethod
    def of(
        cls, run: FoldRun, selection: SelectionConfig, recipe: RecognizerRecipe, name: str | None
    ) -> "System":
        """Return the system of a `selection` group. Unnamed, it is named and plotted by method."""
        selector = selection.selector(recipe.seed)
        prior = run.saved.acoustic.hmm if run.saved else None
        recipe = replace(recipe, development=run.recipe.development, prior=prior)
        training_round = Round(selector, recipe, selection.unit, selection.retrain)
        method = None if name else selector.method
        if name is None:
            fixed = selector.share is not None and method in RANKING_METHODS
            name = f"{method}, {selector.share:.0%}" if fixed else selector.method
        elif recipe.objective.name == "hybrid" and recipe.objective.tau:
            name += " with I-smoothing"
        rounds = selection.rounds_for(run.fold.unlabeled.seconds)
        return cls(name, training_round, rounds, method, selection.guide)


@dataclass(frozen=True, kw_only=True)
class EncoderRound(Round):
    """A round whose student is the teacher's encoder, trained further. Its Gaussians stay."""

    run: FoldRun

    def student(self, teacher: Teacher) -> Student:
        recognizer, speech, _ = teacher.aligned
        choices = self.selector(teacher.hypotheses if self.run.config.alpha else [])
        taught = {choice.id: choice.weight for choice in choices}
        speech = speech.part(dict.fromkeys(self.run.transcripts, 1.0) | taught)
        confidences = confidences_of([x for x in teacher.hypotheses if taught.get(x.id)])
        student, history = with_encoder(self.run, recognizer, speech, "encoder", confidences)
        return Student(student, choices, history)


def configured_system(run: FoldRun) -> System:
    """Return the system that the config describes."""
    recipe, selection = run.recipe, run.config.selection
    if selection is None:
        name = f"{recipe.objective.title}, α = {run.config.alpha:g}"
        return System(name, EncoderRound(Selector("all"), recipe, run=run), 1)
    is_open = recipe.objective.name == "generative" and recipe.open_values == {"alpha": AUTO}
    is_built_in = type(recipe.objective) is Objective
    new_network = recipe.design.has_network and not run.saved
    if is_open and is_built_in and new_network and recipe.learning_rate is None:
        # The network learns from best paths, so lattices for the Gaussians would add little.
        recipe = replace(recipe, objective=Objective("mle"), open_values={})
        log.info(
            "pseudo-labeling: the best paths count as transcripts under maximum likelihood; "
            "set objective.alpha to train by the generative objective instead"
        )
    if recipe.refines:
        name = f"{selection.chosen_method} + {recipe.objective.title}"
        return System.of(run, selection, recipe, name)
    return System.of(run, selection, recipe, "self-training" if new_network else None)


def partly_transcribed(run: FoldRun) -> PartlyTranscribed:
    """Return all the speech that a fold trains on."""
    labeled, unlabeled = run.fold.labeled, run.fold.unlabeled
    everything = unlabeled.subset([*labeled.utterances, *unlabeled.utterances])
    return PartlyTranscribed(everything, run.transcripts)


def first_drafts(run: FoldRun, system: System, start: StageResult) -> list[Hypothesis]:
    """Return what `start`, or else the config's `teacher`, makes of the untranscribed speech."""
    teacher, features = _teaching(run, system, start, []), run.fold.unlabeled
    if run.teacher:
        teacher = run.teacher
        features = teacher.pipeline(replace(features.corpus, utterances=features.utterances))
    with shared_in_sweep():
        return system.training_round.recognize(teacher, features)


def take_rounds(
    run: FoldRun,
    system: System,
    start: StageResult,
    drafts: list[Hypothesis],
    configured: bool = True,
) -> None:
    """Add each round of a system, whose first student learns from `drafts`."""
    students: list[StageResult] = []
    compares_alone = any(result.alone for result in run.stages.results)

    def on_round(student: Student) -> Recognizer | None:
        latest = students[-1] if students else start
        result = StageResult(
            f"{system.name}, round {len(students) + 1}" if students else system.name,
            replace(latest.recognizer, acoustic=student.recognizer.acoustic),
            curves=student.curves,
            share=sum(x.selected for x in student.choices) / max(1, len(student.choices)),
            selected_error=_selected_error(run, student, system.training_round.unit),
            method=None if students else system.method,
            configured=configured,
            alone=compares_alone and not configured,
        )
        students.append(result := run.stages.add(result))
        if result.cost > STOP_MARGIN * best_of(students).cost:
            return None
        return _teaching(run, system, result, student.choices)

    data, training_round = partly_transcribed(run), system.training_round
    teacher = _teaching(run, system, start, [])
    first = training_round.teacher(teacher, data, drafts)
    module = SelfTraining(teacher, data, training_round, on_round, first)
    run_trainer({**training_round.recipe.trainer, "max_epochs": system.rounds}, module, system.name)
    if configured and compares_alone:
        run.stages.add_alone(replace(best_of(students), name=f"{system.name}, best round"))


def _teaching(
    run: FoldRun, system: System, result: StageResult, choices: Sequence[Choice]
) -> Recognizer:
    """Return a recognizer as it should teach, given the last round's machine transcripts."""
    recognizer, scored = result.recognizer, result.development
    if not system.guide:
        return recognizer
    if run.transcripts and not run.saved:
        sentences = [*run.transcripts.values(), *(choice.text.split() for choice in choices)]
        recognizer = guidance.with_bigrams(recognizer, sentences)
    return guidance.against_deletions(recognizer, scored) if scored else recognizer


def _selected_error(run: FoldRun, student: Student, unit: str | None) -> float | None:
    """Return the selected machine transcripts' error rate, where hidden ones are there to tell."""
    texts = {x.id: x.text.split() for x in student.choices if x.selected}
    if not (known := [u for u in run.fold.hidden if u.id in texts]):
        return None
    recognizer = replace(student.recognizer, unit=unit or student.recognizer.unit)
    return scoring.scored(recognizer, run.fold.unlabeled.subset(known), texts).errors.rate
