"""The study that trains a recognizer stage by stage, and keeps the best on development speech."""

import logging
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from sslspeech.alignment.corrected import CorrectedSpeech
from sslspeech.data.splits import choose_labeled
from sslspeech.errors import InputError
from sslspeech.estimation.adaptation import align_adapted
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.recognition import scoring, timing
from sslspeech.recognition.datasets import load_speech
from sslspeech.recognition.long_training import in_short_utterances
from sslspeech.recognition.model import Recognizer, transcribed_part
from sslspeech.recognition.recipe import AlignedSpeech, RecognizerRecipe
from sslspeech.recognition.report import StageResult, results_of
from sslspeech.recognition.setup import RecognizerSetup, drop_too_long, new_pipeline, prepare_lang
from sslspeech.recognition.stages import Stage
from sslspeech.recognition.vocabulary import with_vocabulary
from sslspeech.runtime.settings import number
from sslspeech.training.results import RunResults

log = logging.getLogger(__name__)


def run(config: Mapping[str, Any]) -> RunResults:
    """Train, tune and score each stage."""
    started, setup = time.perf_counter(), RecognizerSetup.from_config(config)
    if setup.recipe.objective.takes("alpha"):
        raise InputError(
            "that objective learns from untranscribed speech: use +experiment=self_train"
        )
    setup.log_engine()

    source = in_short_utterances(setup.able_to_write(load_speech(config["data"])), setup.recipe)
    split = setup.split(source, setup.recipe.seed)
    if (share := config["data"]["labeled"]) is not None:
        kept = choose_labeled(split.train, number("data.labeled", share), None, setup.recipe.seed)
        split = split._replace(train=kept)
    if share is not None or config["data"].get("minutes") is not None:
        source.corpus.utterances = [utterance for part in split for utterance in part]
    lang = prepare_lang(source, split.train)
    source = replace(source, corpus=transcribed_part(source.corpus, lang))
    training = replace(source.corpus, utterances=split.train)
    pipeline = new_pipeline(config["features"], training, setup.recipe.seed, setup.device)
    features = pipeline(source.corpus)
    train, development, test = map(features.subset, split)
    train = drop_too_long(train)
    pipeline = pipeline.fitted(train if train.utterances else features)
    words = {u.id: lang.lexicon.tokenize(u.text or "") for u in source.corpus.utterances}

    speech, results = TranscribedSpeech(train, words, lang), list[StageResult]()
    if corrected := config["data"].get("boundaries") is True:
        speech = CorrectedSpeech.of(speech)
    training_seconds, sentences = 0.0, [words[u.id] for u in train.utterances]
    plain: Recognizer | None = None
    for stage in _stages(setup.validated_on(development), speech, results):
        training_seconds += time.perf_counter() - started
        plain = plain or setup.recognizer(source, pipeline, stage.model, lang, sentences)
        recognizer = replace(plain, acoustic=stage.model.to(setup.device))
        result = StageResult(stage, recognizer, training_seconds)
        if development.utterances:
            result.recognizer, result.development = scoring.tune_decoding(
                recognizer, development, setup.decoding
            )
            errors = result.development.describe(recognizer.unit)
            log.info("%s: %s on development speech", stage.name, errors)
        if test.utterances:
            started = time.perf_counter()
            result.test = scoring.recognize(result.recognizer, test)
            result.test_seconds = time.perf_counter() - started
        results.append(result)
        started = time.perf_counter()

    best = _best(results)
    saved = best.recognizer
    if not test.utterances:  # Having chosen the weights, the development text can join the LM.
        sentences = [words[u.id] for u in features.utterances]
        lms = setup.recognizer(source, pipeline, saved.acoustic, lang, sentences).lms
        chosen = "open" if saved.open_vocabulary else "closed"
        saved = with_vocabulary(replace(saved, lms=lms), chosen, sentences, source.text)
    if isinstance(pipeline.front_end, EncoderFrontEnd):
        saved = replace(saved, boundaries=timing.cepstral_boundaries(setup.recipe, speech))
    if corrected:
        saved = timing.tune_change_weight(saved, development, speech.features)
    sets = {"training": speech.features, "development": development, "test": test}
    return results_of(config["title"], source, sets, results, best, saved, corrected)


def _stages(
    recipe: RecognizerRecipe, speech: TranscribedSpeech, results: list[StageResult]
) -> Iterator[Stage]:
    """The design's stages, then each further one from the best of those in `results`."""
    yield from recipe.stages(speech)
    if recipe.perturbs(speech):
        stage, speech = recipe.perturbed(speech, _best(results).recognizer.acoustic)
        yield stage
    if recipe.refines:
        start = _best(results).recognizer
        transforms = align_adapted(start.acoustic, speech)
        yield recipe.refine(AlignedSpeech(start, speech, transforms), set())
    if recipe.design.network:
        yield recipe.network_stage(speech, _best(results).recognizer.acoustic)


def _best(results: list[StageResult]) -> StageResult:
    """Return the stage that costs least on development speech, and of equals the later.

    A network nearly always spells better, which a few minutes of speech can hide by chance.
    """
    best = min(reversed(results), key=lambda r: r.development.cost if r.development else 0)
    last = results[-1]
    if last.stage.model.network and last.recognizer.open_vocabulary:
        ours, theirs = last.development, best.development
        return best if ours and theirs and ours.is_clearly_worse_than(theirs) else last
    return best
