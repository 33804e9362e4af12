"""The one pipeline of `recognize`, `self_train` and `fine_tune`. Their configs choose its stages.

read ─ divide ─ Gaussians ─ objective ─ network or encoder ─ words ─ rounds ─ score ─ save
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from sslspeech.alignment.corrected import CorrectedSpeech
from sslspeech.errors import InputError
from sslspeech.estimation.adaptation import align_adapted
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.models.tuned_encoder import TunedEncoder
from sslspeech.recognition import division, timing
from sslspeech.recognition.config import PipelineConfig
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.reports import fine_tuning, recognizer, self_training
from sslspeech.recognition.setup import RecognizerSetup
from sslspeech.recognition.stages import rounds, supervised, words
from sslspeech.recognition.stages.bounds import add_bounds
from sslspeech.recognition.stages.encoder import with_encoder
from sslspeech.recognition.stages.results import SUPERVISED, StageResult
from sslspeech.recognition.stages.run import FoldRun
from sslspeech.recognition.stages.start import START, take_up
from sslspeech.training import logs
from sslspeech.training.checkpoints import shared_in_sweep
from sslspeech.training.results import RunResults

# The folds of each gender whose transcripts are kept, or of None.
Conditions = dict[str | None, list[FoldRun]]
# Adds further systems to a fold, given its supervised start without a network.
Comparison = Callable[[FoldRun, StageResult], None]


def run(config: PipelineConfig) -> RunResults:
    """Train and score the stages on every fold. The first fold's best is saved."""
    return results_of(train_folds(config))


def train_folds(config: PipelineConfig, comparison: Comparison | None = None) -> Conditions:
    """Read the speech, and train on each division of it."""
    started, setup = time.perf_counter(), RecognizerSetup.from_config(config)
    setup.log_engine()
    # An encoder to tune is named by `features` even beside a start's own front end.
    load = setup.load if config.fine_tune else setup.saved_model
    saved = None if config.start is None else load("start")
    teacher = None if config.teacher is None else setup.load("teacher")
    if teacher and teacher.unit != config.data.unit:
        raise InputError(f"the teacher recognizes {teacher.unit}, so set data.unit to that too")
    source = division.read(config, setup, saved)
    conditions: Conditions = {}
    genders: Sequence[str | None] = config.data.labeled_gender or [None]
    for gender in genders:
        for number in range(config.data.folds):
            seed = config.seed + number
            divided = division.divide(config, setup, source, saved, teacher, seed, gender)
            fold_run = FoldRun(config, setup, divided, saved, teacher, started)
            fold_name = logs.fold_name(number) if config.selection else ""
            with logs.scope(gender or ""), logs.scope(fold_name):
                train(fold_run, comparison)
            conditions.setdefault(gender, []).append(fold_run)
            started = time.perf_counter()
    return conditions


def train(run: FoldRun, comparison: Comparison | None = None) -> None:
    """Add every stage of one fold to its results."""
    if not run.fold.unlabeled.utterances:
        if run.teacher:
            raise InputError("a teacher needs untranscribed speech, and objective=hybrid")
        train_supervised(run)
        return
    with shared_in_sweep():
        start = train_supervised(run)
    # A saved network may not follow its Gaussians to new speech, so both are compared there.
    has_development = bool(run.fold.development.utterances)
    is_compared = bool(comparison and has_development)
    compares_alone = has_development if run.saved else is_compared or bool(run.fold.hidden)
    plain = start
    if run.config.selection and start.recognizer.acoustic.is_mixed and compares_alone:
        plain = run.stages.add_alone(start)

    system = rounds.configured_system(run)
    drafts = rounds.first_drafts(run, system, start)
    if run.config.fine_tune:
        with shared_in_sweep():
            run.is_familiar = words.is_familiar(run, system.training_round, start, drafts)
            if run.config.fine_tune.learn_words:
                start = words.learn_words(run, start, drafts)
    rounds.take_rounds(run, system, start, drafts)
    if comparison:
        comparison(run, plain)
    if run.config.selection and run.fold.hidden:
        add_bounds(run, start.recognizer)


def train_supervised(run: FoldRun) -> StageResult:
    """Add the stages that learn from transcripts alone, and return the one to go on from."""
    config, stages = run.config, run.stages
    if config.data.boundaries:
        run.speech = CorrectedSpeech.of(run.speech)
    if not (run.saved and take_up(run, SUPERVISED if config.selection else START)):
        note = supervised.train_gaussians(run)
        if run.recipe.refines and not (config.selection or config.fine_tune):
            supervised.maximize_objective(run)
        if config.model.has_network:
            supervised.train_network(run)
        if config.selection:
            start = stages.results[-1] if config.model.has_network else stages.best()
            stages.only_reported = len(stages.results)
            stages.results.append(replace(start, name=SUPERVISED, note=note))

    latest = stages.results[-1].recognizer
    # A start that is tuned already is the teacher at once.
    is_teacher = latest.acoustic.part(TunedEncoder) and run.fold.unlabeled.utterances
    if config.fine_tune and not is_teacher:
        align_adapted(latest.acoustic, run.speech)
        tuned, history = with_encoder(run, latest, run.speech, "fine-tuned")
        stages.add(StageResult("fine-tuned", tuned, curves=history))
    return stages.results[-1]


def results_of(conditions: Conditions) -> RunResults:
    """Return the first fold's best model, with the metrics and the report of all the folds."""
    run = next(iter(conditions.values()))[0]
    best = best_stage(run)
    model = finished(run, best)
    if run.config.selection:
        folds = {gender: [x.stages.candidates for x in runs] for gender, runs in conditions.items()}
        return self_training.results_of(run, folds, model, best)
    results = recognizer.results_of(run, best, model)
    if run.config.fine_tune:
        fine_tuning.add_to(results, run, best)
    return results


def best_stage(run: FoldRun) -> StageResult:
    """Return the stage to save.

    A few minutes of development speech can hide a gain by chance. So a stage that nearly always
    gains is kept unless it is clearly worse, and one that learned from unfamiliar speech must be
    clearly better.
    """
    stages = run.stages
    last = stages.results[-1].recognizer
    if run.config.selection:
        return stages.best()
    if not run.config.fine_tune:
        return stages.best(favours_last=last.acoustic.is_mixed and last.open_vocabulary is not None)
    best = stages.best(favours_last=True)
    if run.is_familiar:
        return best
    supervised_stages = replace(stages, results=[x for x in stages.results if not x.configured])
    safe = supervised_stages.best(favours_last=True)
    scores = safe.development, best.development
    return best if scores[0] and scores[1] and scores[0].is_clearly_worse_than(scores[1]) else safe


def finished(run: FoldRun, best: StageResult) -> Recognizer:
    """Return the model to save, with its last text, its record of speech, and its boundaries."""
    fold, saved, model = run.fold, run.saved, best.recognizer
    sets = {"training": run.speech.features, "development": fold.development, "test": fold.test}
    if run.config.selection:  # Its speech may have perturbed copies.
        return run.setup.finished(
            model, run.source, sets | {"training": fold.labeled}, saved, False
        )
    source = run.with_drafts(run.source) if best.configured else run.source
    model = run.setup.finished(model, source, sets, saved, run.learns_text)
    if saved and run.lang.phones == saved.lang.phones:
        model = replace(model, boundaries=saved.boundaries)
    elif isinstance(run.pipeline.front_end, EncoderFrontEnd):
        recipe = supervised.starting_recipe(run)
        with shared_in_sweep():
            model = replace(model, boundaries=timing.cepstral_boundaries(recipe, run.speech))
    if run.config.data.boundaries:
        model = timing.tune_change_weight(model, fold.development, run.speech.features)
    return model
