"""The study that trains a recognizer stage by stage, and keeps the best on development speech."""

import logging
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import hydra.utils

from sslspeech.api.recognizer import UNITS, Recognizer, transcribed_part
from sslspeech.data.corpus import Utterance
from sslspeech.data.lexicon import Lexicon
from sslspeech.data.speech_splits import SpeechSplit, split_utterances
from sslspeech.data.words import TAG
from sslspeech.errors import InputError
from sslspeech.estimation.recipe import number, whole_number
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.experiments import scoring
from sslspeech.experiments.findings import Findings
from sslspeech.experiments.recognition_report import StageResult, findings_of
from sslspeech.experiments.speech_data import SpeechSource, load_speech, new_listener
from sslspeech.experiments.speech_settings import decoding_of, design_of
from sslspeech.features.batches import FeatureSet
from sslspeech.fsa.engine import choose_engine
from sslspeech.fsa.ngram import NgramLM, train_ngram
from sslspeech.fsa.phone_graph import Pronouncer
from sslspeech.training.stages import train_stages
from sslspeech.training.trainers import new_trainer

log = logging.getLogger(__name__)

LONGEST_TRAINING_UTTERANCE = 120.0  # Seconds.
# A lexicon up to this size is all in the trained language model; of a larger one, only words seen.
MOST_UNSEEN_WORDS = 10_000


def run(config: Mapping[str, Any]) -> Findings:
    """Train, tune and score each stage."""
    started, data, seed = (
        time.perf_counter(),
        config["data"],
        whole_number("seed", config["seed"], 0),
    )
    design, unit = design_of(config["model"]), data["unit"]
    if unit not in UNITS or config["objective"]["name"] != "mle":
        raise InputError("a recognizer needs data.unit=words or phones, and objective=mle")
    choices = decoding_of(config["decoding"], unit)
    trainer = hydra.utils.instantiate(dict(config["trainer"]), _convert_="all")
    device = new_trainer(trainer).strategy.root_device
    log.info("engine: %s, on %s", choose_engine(config["engine"], device).name, device)

    source = load_speech(data)
    pronouncer, split, source = _prepare(source, data, seed)
    listener = new_listener(config["features"], split.train, seed)
    features = listener(source.corpus)
    listener = replace(listener, width=features.width)
    train, development, test = (
        features.subset([u for u in part if u.id in features.lengths]) for part in split
    )
    train = _without_long_utterances(train)
    words = {u.id: pronouncer.lexicon.tokenize(u.text or "") for u in source.corpus.utterances}

    def lms_of(utterances: Sequence[Utterance]) -> dict[str, NgramLM]:
        order = whole_number("decoding.lm_order", config["decoding"]["lm_order"])
        lms = _language_models([words[u.id] for u in utterances], pronouncer, order)
        return lms | ({unit: source.lm} if source.lm else {})

    noisy = any(TAG.fullmatch(word) for u in train.utterances for word in words[u.id])
    speech, results = TranscribedSpeech(train, words, pronouncer), list[StageResult]()
    tolerance, recognizer = number("update.tolerance", config["update"]["tolerance"]), None
    training_seconds = 0.0
    for stage in train_stages(speech, design, trainer, tolerance, seed):
        training_seconds += time.perf_counter() - started
        if recognizer is None:
            recognizer = Recognizer(
                listener,
                stage.model,
                pronouncer,
                lms_of(train.utterances),
                unit,
                choices.options,
                noisy,
            )
        recognizer = replace(recognizer, acoustic=stage.model).to(device, config["engine"])
        result = StageResult(stage, recognizer, training_seconds)
        if development.utterances:
            result.recognizer, result.development = scoring.tuned(recognizer, development, choices)
            log.info(
                "%s: %.2f%% errors on development speech",
                stage.name,
                result.development.errors.rate,
            )
        if test.utterances:
            started = time.perf_counter()
            result.test = scoring.recognize(result.recognizer, test)
            result.test_seconds = time.perf_counter() - started
        results.append(result)
        recognizer, started = recognizer.to("cpu", "builtin"), time.perf_counter()

    best = min(reversed(results), key=lambda r: r.development.errors.rate if r.development else 0)
    # Having chosen the weights, the development text can join the language model.
    saved = (
        best.recognizer
        if test.utterances
        else replace(best.recognizer, lms=lms_of(features.utterances))
    )
    sets = {"training": speech.features, "development": development, "test": test}
    return findings_of(config["title"], source, sets, results, best, saved)


def _prepare(
    source: SpeechSource, data: Mapping[str, Any], seed: int
) -> tuple[Pronouncer, SpeechSplit, SpeechSource]:
    """Divide the transcribed utterances, and take the phones from the training part."""
    development, test = (number(f"data.{key}", data[key]) for key in ("development", "test"))
    split = split_utterances(
        [u for u in source.corpus.utterances if u.text], development, test, seed
    )
    if not split.train:
        raise source.corpus.nothing_usable("transcribed speech")
    texts, lexicon = [u.text or "" for u in split.train], source.lexicon
    if lexicon.spelled:
        lexicon = Lexicon.of_graphemes(texts)
    pronouncer = Pronouncer.for_training(
        lexicon, {word for text in texts for word in lexicon.tokenize(text)}
    )
    return pronouncer, split, replace(source, corpus=transcribed_part(source.corpus, pronouncer))


def _without_long_utterances(features: FeatureSet) -> FeatureSet:
    longest = LONGEST_TRAINING_UTTERANCE * features.front_end.frame_rate
    for utterance in features.utterances:
        if features.lengths[utterance.id] > longest:
            reason = f"over {LONGEST_TRAINING_UTTERANCE:.0f} s is too long to train on"
            features.corpus.skip(utterance.id, f"{reason}; divide its transcript in a TextGrid")
    return features.subset([u for u in features.utterances if features.lengths[u.id] <= longest])


def _language_models(
    sentences: Sequence[Sequence[str]], pronouncer: Pronouncer, order: int
) -> dict[str, NgramLM]:
    def speakable(words: Any) -> list[str]:
        return [word for word in words if pronouncer.entries(word) and not TAG.fullmatch(word)]

    entries = pronouncer.lexicon.entries
    unseen = speakable(entries) if len(entries) <= MOST_UNSEEN_WORDS else []
    return {
        "words": train_ngram([speakable(words) for words in sentences], order, unseen),
        "phones": train_ngram(
            [pronouncer.phones_of(words) for words in sentences], order, pronouncer.phones[2:]
        ),
    }
