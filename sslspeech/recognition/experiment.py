"""The study that trains a recognizer stage by stage, and keeps the best on development speech."""

import time
from collections.abc import Iterator
from dataclasses import replace

from sslspeech.alignment.corrected import CorrectedSpeech
from sslspeech.alignment.screening import transcribed_part
from sslspeech.data.splits import choose_labeled
from sslspeech.errors import InputError
from sslspeech.estimation.adaptation import align_adapted
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.cutting import drop_too_long
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.recognition import timing
from sslspeech.recognition.config import SpeechConfig
from sslspeech.recognition.datasets import load_speech
from sslspeech.recognition.grouping import with_best_grouping
from sslspeech.recognition.long_training import in_short_utterances
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.recipe import AlignedSpeech, RecognizerRecipe
from sslspeech.recognition.report import results_of
from sslspeech.recognition.setup import RecognizerSetup, new_pipeline, prepare_lang
from sslspeech.recognition.stage_results import StageResults
from sslspeech.recognition.stages import Stage
from sslspeech.recognition.vocabulary import without_held_out_text
from sslspeech.training.results import RunResults


def run(config: SpeechConfig) -> RunResults:
    """Train, tune and score each stage."""
    started = time.perf_counter()
    setup = RecognizerSetup.from_config(config)
    if setup.recipe.objective.takes("alpha"):
        raise InputError(
            "that objective learns from untranscribed speech: use +experiment=self_train"
        )
    setup.log_engine()

    source = in_short_utterances(setup.able_to_write(load_speech(config.data)), setup.recipe)
    split = setup.split(source, setup.recipe.seed)
    if (share := config.data.labeled) is not None:
        kept = choose_labeled(split.train, share, None, setup.recipe.seed)
        split = split._replace(train=kept)
    if share is not None or config.data.minutes is not None:
        source.corpus.utterances = [utterance for part in split for utterance in part]
    lang = prepare_lang(source, split.train)
    source = replace(source, corpus=transcribed_part(source.corpus, lang))
    training = replace(source.corpus, utterances=split.train)
    pipeline = new_pipeline(config.features, training, setup.recipe.seed, setup.device)
    pipeline = with_best_grouping(setup, source, split, lang, pipeline)
    features = pipeline(source.corpus)
    train, development, test = map(features.subset, split)
    train = drop_too_long(train)
    pipeline = pipeline.fitted(train if train.utterances else features)
    words = {u.id: lang.lexicon.tokenize(u.text or "") for u in source.corpus.utterances}

    speech = TranscribedSpeech(train, words, lang)
    if corrected := config.data.boundaries:
        speech = CorrectedSpeech.of(speech)
    stages = StageResults(development, test, setup.decoding, started)
    sentences = [words[u.id] for u in train.utterances]
    tuning_source = without_held_out_text(source, [*split.development, *split.test])
    plain: Recognizer | None = None
    for stage in _stages(setup.validated_on(development), speech, stages):
        plain = plain or setup.recognizer(tuning_source, pipeline, stage.model, lang, sentences)
        last = stages.add(stage, replace(plain, acoustic=stage.model.to(setup.device))).recognizer

    best = stages.best(favours_last=last.acoustic.is_mixed and last.open_vocabulary is not None)
    sets = {"training": speech.features, "development": development, "test": test}
    saved = setup.finished(best.recognizer, source, sets)
    if isinstance(pipeline.front_end, EncoderFrontEnd):
        saved = replace(saved, boundaries=timing.cepstral_boundaries(setup.recipe, speech))
    if corrected:
        saved = timing.tune_change_weight(saved, development, speech.features)
    return results_of(config.title, source, sets, stages.results, best, saved, corrected)


def _stages(
    recipe: RecognizerRecipe, speech: TranscribedSpeech, stages: StageResults
) -> Iterator[Stage]:
    """Yield the design's stages, then any further ones, each begun from the best so far."""
    yield from recipe.stages(speech)
    if recipe.perturbs(speech):
        stage, speech = recipe.perturbed(speech, stages.best().recognizer.acoustic)
        yield stage
    if recipe.refines:
        start = stages.best().recognizer
        transforms = align_adapted(start.acoustic, speech)
        yield recipe.refine(AlignedSpeech(start, speech, transforms), set())
    if recipe.design.has_network:
        yield recipe.network_stage(speech, stages.best().recognizer.acoustic)
