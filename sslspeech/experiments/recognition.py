"""The study that trains a recognizer stage by stage, and keeps the best on development speech."""

import logging
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from sslspeech.api.recognizer import Recognizer, transcribed_part
from sslspeech.data.speech_splits import choose_labeled
from sslspeech.errors import InputError
from sslspeech.estimation.passes import align_adapted
from sslspeech.estimation.recipe import number
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.experiments import scoring
from sslspeech.experiments.feature_settings import new_listener
from sslspeech.experiments.findings import Findings
from sslspeech.experiments.recognition_report import StageResult, findings_of
from sslspeech.experiments.recognizer_setup import RecognizerSetup, pronouncer_for, trainable
from sslspeech.experiments.speech_data import load_speech
from sslspeech.training.learner import Aligned, Learner
from sslspeech.training.stages import Stage

log = logging.getLogger(__name__)


def run(config: Mapping[str, Any]) -> Findings:
    """Train, tune and score each stage."""
    started, setup = time.perf_counter(), RecognizerSetup.from_config(config)
    if setup.learner.objective.takes("alpha"):
        raise InputError(
            "that objective learns from untranscribed speech: use +experiment=self_train"
        )
    setup.log_engine()

    source = load_speech(config["data"])
    split = setup.split(source, setup.learner.seed)
    if (share := config["data"]["labeled"]) is not None:
        kept = choose_labeled(split.train, number("data.labeled", share), None, setup.learner.seed)
        split = split._replace(train=kept)
        source.corpus.utterances = [utterance for part in split for utterance in part]
    pronouncer = pronouncer_for(source, split.train)
    source = replace(source, corpus=transcribed_part(source.corpus, pronouncer))
    listener = new_listener(
        config["features"],
        replace(source.corpus, utterances=split.train),
        setup.learner.seed,
        setup.device,
    )
    features = listener(source.corpus)
    train, development, test = map(features.subset, split)
    train = trainable(train)
    listener = listener.fitted(train if train.utterances else features)
    words = {u.id: pronouncer.lexicon.tokenize(u.text or "") for u in source.corpus.utterances}

    speech, results = TranscribedSpeech(train, words, pronouncer), list[StageResult]()
    training_seconds, sentences = 0.0, [words[u.id] for u in train.utterances]
    plain: Recognizer | None = None
    for stage in _stages(setup.judged_on(development), speech, results):
        training_seconds += time.perf_counter() - started
        plain = plain or setup.recognizer(source, listener, stage.model, pronouncer, sentences)
        recognizer = replace(plain, acoustic=stage.model.to(setup.device))
        result = StageResult(stage, recognizer, training_seconds)
        if development.utterances:
            result.recognizer, result.development = scoring.tuned(
                recognizer, development, setup.decoding
            )
            rate = result.development.errors.rate
            log.info("%s: %.2f%% errors on development speech", stage.name, rate)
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
        saved = replace(
            saved, lms=setup.recognizer(source, listener, saved.acoustic, pronouncer, sentences).lms
        )
    sets = {"training": speech.features, "development": development, "test": test}
    return findings_of(config["title"], source, sets, results, best, saved)


def _stages(
    learner: Learner, speech: TranscribedSpeech, results: list[StageResult]
) -> Iterator[Stage]:
    """The design's stages, then the objective's from the best of those in `results`."""
    yield from learner.stages(speech)
    if learner.refines:
        start = _best(results).recognizer
        yield learner.refine(Aligned(start, speech, align_adapted(start.acoustic, speech)), set())


def _best(results: list[StageResult]) -> StageResult:
    return min(reversed(results), key=lambda r: r.development.errors.rate if r.development else 0)
