"""A config, resolved into the things that every study of recognizers needs."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import hydra.utils
import torch

from sslspeech.api.listening import Listener
from sslspeech.api.loading import load_for
from sslspeech.api.recognizer import UNITS, Recognizer
from sslspeech.data.corpus import Utterance
from sslspeech.data.lexicon import Lexicon
from sslspeech.data.speech_splits import SpeechSplit, split_utterances
from sslspeech.data.words import TAG
from sslspeech.errors import InputError
from sslspeech.estimation.recipe import number, objective_of, whole_number
from sslspeech.experiments import scoring
from sslspeech.experiments.setup import learning_rate_of
from sslspeech.experiments.speech_data import SpeechSource
from sslspeech.experiments.speech_settings import OpenDecoding, decoding_of, design_of
from sslspeech.features.batches import FeatureSet
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.fsa.engine import choose_engine
from sslspeech.fsa.ngram import MAX_ORDER, NgramLM, train_ngram
from sslspeech.fsa.phone_graph import Pronouncer
from sslspeech.models.acoustic import AcousticModel
from sslspeech.training.learner import Learner
from sslspeech.training.trainers import new_trainer

log = logging.getLogger(__name__)

LONGEST_TRAINING_UTTERANCE = 120.0  # Seconds.
# A lexicon up to this size is all in the trained language model; of a larger one, only words seen.
MOST_UNSEEN_WORDS = 10_000


@dataclass(frozen=True)
class RecognizerSetup:
    """Checked settings, for a config given as plain containers."""

    config: Mapping[str, Any]
    learner: Learner
    decoding: OpenDecoding
    device: torch.device

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "RecognizerSetup":
        """Check the settings. No data is read."""
        if config["data"]["unit"] not in UNITS:
            raise InputError("a recognizer needs data.unit=words or phones")
        if whole_number("decoding.lm_order", config["decoding"]["lm_order"]) > MAX_ORDER:
            raise InputError(f"decoding.lm_order can be up to {MAX_ORDER}")
        trainer = hydra.utils.instantiate(dict(config["trainer"]), _convert_="all")
        learner = Learner(
            design_of(config["model"]),
            trainer,
            number("update.tolerance", config["update"]["tolerance"]),
            whole_number("seed", config["seed"], 0),
            *objective_of(config["objective"]),
            learning_rate_of(config["update"]),
        )
        if learner.objective.transductive:
            raise InputError("for a recognizer, give the speech to recognize as data.unlabeled")
        device = new_trainer(trainer).strategy.root_device
        choose_engine(config["engine"], device)
        return cls(config, learner, decoding_of(config["decoding"], config["data"]["unit"]), device)

    def log_engine(self) -> None:
        """Say where the work is done."""
        log.info(
            "engine: %s, on %s", choose_engine(self.config["engine"], self.device).name, self.device
        )

    def load(self, key: str, method: str) -> Recognizer:
        """The recognizer that the config names under `key`, on the run's device."""
        model: Recognizer = load_for(method, self.config[key])
        return model.to(self.device, self.config["engine"])

    def saved_model(self, key: str, method: str) -> Recognizer:
        """`load`, for a model whose front end takes the place of the configured one."""
        model = self.load(key, method)
        if self.config["features"]["name"] == EncoderFrontEnd.name:
            own = model.listener.front_end
            level = logging.INFO if isinstance(own, EncoderFrontEnd) else logging.WARNING
            log.log(
                level, "%s brings its own front end (%s), so features is not used", key, own.name
            )
        return model

    def split(self, source: SpeechSource, seed: int) -> SpeechSplit:
        """The transcribed utterances, divided."""
        data = self.config["data"]
        development, test = (number(f"data.{key}", data[key]) for key in ("development", "test"))
        return split_utterances(
            [u for u in source.corpus.utterances if u.text], development, test, seed
        )

    def judged_on(self, development: FeatureSet) -> Learner:
        """The learner, choosing its open settings by the error on this speech, if there is any."""
        if not development.utterances:
            return self.learner
        return replace(self.learner, judge=lambda x: scoring.recognize(x, development).errors.rate)

    def recognizer(
        self,
        source: SpeechSource,
        listener: Listener,
        model: AcousticModel,
        pronouncer: Pronouncer,
        sentences: Sequence[Sequence[str]],
    ) -> Recognizer:
        """With language models of `sentences`, except where the source has one."""
        unit, config = self.config["data"]["unit"], self.config
        lms = _language_models(sentences, pronouncer, config["decoding"]["lm_order"]) | (
            {unit: source.lm} if source.lm else {}
        )
        noisy = any(TAG.fullmatch(word) for words in sentences for word in words)
        made = Recognizer(listener, model, pronouncer, lms, unit, self.decoding.options, noisy)
        return made.to(self.device, config["engine"])


def pronouncer_for(source: SpeechSource, training: Sequence[Utterance]) -> Pronouncer:
    """Over the phones of the training transcripts."""
    if not training:
        raise source.corpus.nothing_usable("transcribed speech")
    texts, lexicon = [u.text or "" for u in training], source.lexicon
    if lexicon.spelled:
        lexicon = Lexicon.of_graphemes(texts)
    return Pronouncer.for_training(lexicon, {word for x in texts for word in lexicon.tokenize(x)})


def trainable(features: FeatureSet) -> FeatureSet:
    """Skip and list the transcribed utterances that are too long to train on."""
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

    lexicon, known = pronouncer.lexicon, set(pronouncer.phones)
    unseen = speakable(lexicon.entries) if len(lexicon.entries) <= MOST_UNSEEN_WORDS else []
    phones = [[x for x in lexicon.phones_of(words) if x in known] for words in sentences]
    return {
        "words": train_ngram([speakable(words) for words in sentences], order, unseen),
        "phones": train_ngram(phones, order, pronouncer.phones[2:]),
    }
