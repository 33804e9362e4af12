"""The study that trains a GMM-HMM for its alignments and trees, and then an encoder through it."""

import logging
import time
from dataclasses import replace

from sslspeech.estimation.adaptation import align_adapted
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.fine_tuning.batches import TrainingSpeech
from sslspeech.fine_tuning.config import FineTuningConfig
from sslspeech.fine_tuning.growth import grown_lang
from sslspeech.fine_tuning.recipe import FineTuningRecipe, taught_by
from sslspeech.fine_tuning.report import add_comparison, add_histories, report_last_stage
from sslspeech.fine_tuning.speech import divide_speech
from sslspeech.models.tuned_encoder import TunedEncoder
from sslspeech.recognition import scoring, timing
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.regimes.likelihood import StageHistory
from sslspeech.recognition.report import results_of
from sslspeech.recognition.setup import RecognizerSetup, prepare_lang
from sslspeech.recognition.stage_results import StageResults
from sslspeech.recognition.stages import Stage
from sslspeech.recognition.vocabulary import with_former_words, without_held_out_text
from sslspeech.training.checkpoints import shared_in_sweep
from sslspeech.training.results import RunResults
from sslspeech.training.trainers import SILENT

log = logging.getLogger(__name__)


def run(config: FineTuningConfig) -> RunResults:
    """Train and score the start, the tuned encoder, and its student of untranscribed speech."""
    started, setup = time.perf_counter(), _start_setup(config)
    recipe = FineTuningRecipe(
        config.fine_tune,
        config.features,
        config.trainer_arguments(),
        config.objective.objective,
        config.seed,
    )
    alpha = config.alpha
    setup.log_engine()
    saved = None if config.start is None else setup.load("start")
    source, pipeline, fold = divide_speech(setup, saved, uses_untranscribed=alpha is not None)
    labeled = fold.labeled.utterances
    lang = grown_lang(saved, source, labeled) if saved else prepare_lang(source, labeled)
    transcripts = {u.id: lang.lexicon.tokenize(u.text or "") for u in labeled}
    lang.warn_of_unknown(word for words in transcripts.values() for word in words)
    speech = TranscribedSpeech(fold.labeled, transcripts, lang)

    sentences = list(transcripts.values())
    stages = StageResults(fold.development, fold.test, setup.decoding, started)
    has_new_text = not saved or lang is not saved.lang
    has_new_phones = not saved or lang.phones != saved.lang.phones
    keeps_language_models = False
    tuning_source = without_held_out_text(source, fold.held_out)
    if saved:
        start = setup.fit_to_score(saved, tuning_source, labeled, fold.held_out)
        keeps_language_models = start is saved and not has_new_text
        start = setup.with_asked_vocabulary(start, sentences, tuning_source)
        stage = Stage("start", saved.acoustic, StageHistory())
        stages.decoding = setup.starting_from(start).decoding
        start = stages.add(stage, start).recognizer
        source = with_former_words(source, saved, [])
        tuning_source = with_former_words(tuning_source, saved, fold.held_out)
    if saved and has_new_text:
        stages.decoding = setup.decoding
        stages.only_reported = 1  # It lacks the new words.
        stage = stage._replace(name="start, with the new words")
        recipe = replace(recipe, former=saved.acoustic.part(TunedEncoder))
    if has_new_phones:
        with shared_in_sweep():
            *_, stage = setup.recipe.stages(speech)
    if has_new_text:
        start = setup.recognizer(tuning_source, pipeline, stage.model, lang, sentences)
        start = stages.add(stage, start).recognizer
    align_adapted(start.acoustic, speech)
    if not speech.alignments:
        raise source.corpus.nothing_usable("transcribed speech")

    kinds = [TrainingSpeech(speech)]
    histories = {}
    # A start that is tuned already is the teacher at once.
    if not (start.acoustic.part(TunedEncoder) and fold.unlabeled.utterances):
        with shared_in_sweep():
            histories["fine-tuned"] = _add_tuned("fine-tuned", recipe, start, kinds, stages)
    if alpha is not None and fold.unlabeled.utterances:
        teacher = stages.results[-1].recognizer
        taught = [taught_by(teacher, fold.unlabeled, alpha)] if alpha else []
        kinds += [kind for kind in taught if kind.utterances]
        name = f"{config.objective.objective.title}, α = {alpha:g}"
        histories[name] = _add_tuned(name, recipe, teacher, kinds, stages)

    best = stages.best(favours_last=True)
    sets = {"training": speech.features, "development": fold.development, "test": fold.test}
    model = setup.finished(best.recognizer, source, sets, saved, not keeps_language_models)
    if saved and not has_new_phones:
        model = replace(model, boundaries=saved.boundaries)
    elif isinstance(pipeline.front_end, EncoderFrontEnd):
        model = replace(model, boundaries=timing.cepstral_boundaries(setup.recipe, speech))
    results = results_of(config.title, source, sets, stages.results, best, model, False)
    report_last_stage(results, stages.results[-1])
    add_histories(results, histories, fold.unlabeled)
    if saved and has_new_text and model.unit == "words":
        add_comparison(results, stages.results[0], best)
    return results


def _start_setup(config: FineTuningConfig) -> RecognizerSetup:
    """Return the setup of the Gaussians' training, which takes only the trainer's devices."""
    trainer = {key: config.trainer[key] for key in ("accelerator", "devices")}
    trainer |= {**SILENT, "enable_model_summary": False, "max_epochs": config.study.start_epochs}
    return RecognizerSetup.from_config(replace(config, trainer=trainer))


def _add_tuned(
    name: str,
    recipe: FineTuningRecipe,
    start: Recognizer,
    kinds: list[TrainingSpeech],
    stages: StageResults,
) -> dict[str, list[float]]:
    """Train an encoder, and add it as a stage with the best weight for the Gaussians."""
    development = stages.development
    start = replace(start, decoding=stages.decoding.usual(start))
    # An encoder that is trained further must not meet the batches of its first training again.
    seed = 2 * recipe.seed + bool(start.acoustic.part(TunedEncoder))
    encoder, history = recipe.train(start, kinds, development, seed, name)
    candidates = {
        x: recipe.with_encoder(start, encoder, x) for x in recipe.settings.gaussian_weights
    }
    weight = sorted(candidates)[len(candidates) // 2]
    if development.utterances and len(candidates) > 1:
        scored = {
            x: scoring.recognize(candidate, development) for x, candidate in candidates.items()
        }
        least = min(scored, key=lambda x: scored[x].cost)
        weight = least if scored[weight].is_clearly_worse_than(scored[least]) else weight
    log.info("%s: the Gaussians get a weight of %g", name, weight)
    stages.add(Stage(name, candidates[weight].acoustic, StageHistory()), candidates[weight])
    return history
