"""A config, resolved into the things that every study of recognizers needs."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from pathlib import Path
from typing import Any

import hydra.utils
import torch

from sslspeech.alignment.boundaries import BoundaryModel
from sslspeech.data.corpus import LONGEST_TRAINING_UTTERANCE, Corpus, Utterance
from sslspeech.data.g2p.guessing import guess_unknown, log_guesses
from sslspeech.data.lexicon import Lexicon
from sslspeech.data.splits import (
    SpeechSplit,
    split_stably,
    split_utterances,
    within_minutes,
    without_shared_audio,
)
from sslspeech.data.tokenizer import TAG
from sslspeech.errors import InputError
from sslspeech.estimation.settings import learning_rate_of, objective_of
from sslspeech.features.batches import FeatureSet
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.front_end import CepstralFrontEnd
from sslspeech.features.settings import FOR_PHONES, EncoderDefaults, new_front_end
from sslspeech.fsa.engines.choice import choose_engine
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.models.acoustic import AcousticModel
from sslspeech.models.storage import read_model, reading
from sslspeech.recognition import scoring
from sslspeech.recognition.datasets import SpeechSource
from sslspeech.recognition.feature_pipeline import FeaturePipeline
from sslspeech.recognition.language_models import language_models
from sslspeech.recognition.model import UNITS, Recognizer
from sslspeech.recognition.recipe import RecognizerRecipe
from sslspeech.recognition.settings import DecodingGrid, decoding_of, design_of
from sslspeech.recognition.vocabulary import able_to_spell, with_vocabulary, without_sentences_of
from sslspeech.recognition.vtln import train_warp_model
from sslspeech.runtime.settings import AUTO, number, whole_number
from sslspeech.training.trainers import new_trainer

log = logging.getLogger(__name__)

MAX_GUESSED_WORDS = 5000  # Of a text without audio: its commonest that the lexicon lacks.
MAX_LM_ORDER = 10  # Each order takes about as much memory as the text.


@dataclass(frozen=True)
class RecognizerSetup:
    """Checked settings, for a config given as plain containers."""

    config: Mapping[str, Any]
    recipe: RecognizerRecipe
    decoding: DecodingGrid
    device: torch.device

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "RecognizerSetup":
        """Check the settings. No data is read."""
        if config["data"]["unit"] not in UNITS:
            raise InputError("a recognizer needs data.unit=words or phones")
        order = config["decoding"]["lm_order"]
        if order != AUTO and whole_number("decoding.lm_order", order) > MAX_LM_ORDER:
            raise InputError(f"decoding.lm_order can be up to {MAX_LM_ORDER}")
        trainer = hydra.utils.instantiate(dict(config["trainer"]), _convert_="all")
        recipe = RecognizerRecipe(
            design_of(config["model"]),
            trainer,
            number("update.tolerance", config["update"]["tolerance"]),
            whole_number("seed", config["seed"], 0),
            *objective_of(config["objective"]),
            learning_rate_of(config["update"]),
        )
        if recipe.objective.transductive:
            raise InputError("for a recognizer, give the speech to recognize as data.unlabeled")
        device = new_trainer(trainer).strategy.root_device
        choose_engine(config["engine"], device)
        return cls(config, recipe, decoding_of(config["decoding"], config["data"]["unit"]), device)

    def log_engine(self) -> None:
        """Say where the work is done."""
        engine = choose_engine(self.config["engine"], self.device)
        log.info("engine: %s, on %s", engine.name, self.device)

    def load(self, key: str) -> Recognizer:
        """The recognizer that the config names under `key`, on the run's device."""
        stored = read_model(path := Path(str(self.config[key])).expanduser())
        if stored.kind != Recognizer.KIND:
            raise InputError(f"{key} must be a recognizer, but {path} is a {stored.kind}")
        with reading(path):
            model = Recognizer.from_stored(stored)
        return model.to(self.device, self.config["engine"])

    def saved_model(self, key: str) -> Recognizer:
        """`load`, for a model whose front end takes the place of the configured one."""
        model = self.load(key)
        if self.config["features"]["name"] == EncoderFrontEnd.name:
            own = model.pipeline.front_end
            level = logging.INFO if isinstance(own, EncoderFrontEnd) else logging.WARNING
            log.log(
                level, "%s brings its own front end (%s), so features is not used", key, own.name
            )
        return model

    def able_to_write(self, source: SpeechSource) -> SpeechSource:
        """Return the source with a lexicon that suits `decoding.vocabulary`, or refuse it."""
        if self.decoding.vocabulary != "open":
            return source
        return replace(source, lexicon=able_to_spell(source.lexicon))

    def for_tuning(self, source: SpeechSource, development: FeatureSet) -> SpeechSource:
        """Return the source with the text that may be used while an open vocabulary is tuned."""
        if self.decoding.vocabulary == "closed" or not source.lexicon.spelled:
            return source
        text = without_sentences_of(source.text, development.utterances, source.lexicon)
        return replace(source, text=text)

    def split(self, source: SpeechSource, seed: int) -> SpeechSplit:
        """The transcribed utterances, divided."""
        data = self.config["data"]
        development, test = (number(f"data.{key}", data[key]) for key in ("development", "test"))
        transcribed = [u for u in source.corpus.utterances if u.text]
        divide = split_stably if _is_divided_stably(data) else split_utterances
        if data.get("minutes") is None:
            return without_shared_audio(divide(transcribed, development, test, seed))
        untested, _, tested = split_utterances(transcribed, 0, test, seed)
        kept = within_minutes(untested, number("data.minutes", data["minutes"]), seed)
        return without_shared_audio(divide(kept, development, 0, seed)._replace(test=tested))

    def validated_on(self, development: FeatureSet) -> RecognizerRecipe:
        """The recipe, choosing its open settings by the error on this speech, if there is any."""
        if not development.utterances:
            return self.recipe
        return replace(
            self.recipe, development_error=lambda x: scoring.recognize(x, development).cost
        )

    def recognizer(
        self,
        source: SpeechSource,
        pipeline: FeaturePipeline,
        model: AcousticModel,
        lang: Lang,
        sentences: Sequence[Sequence[str]],
    ) -> Recognizer:
        """With language models of `sentences` and the source's text, unless the source has one."""
        unit, config = self.config["data"]["unit"], self.config
        order = config["decoding"]["lm_order"]
        lms = language_models(sentences, source.text, lang, unit, None if order == AUTO else order)
        lms |= {unit: source.lm} if source.lm else {}
        noisy = any(TAG.fullmatch(word) for words in sentences for word in words)
        made = Recognizer(pipeline, model, lang, lms, unit, self.decoding.options, noisy)
        made = with_vocabulary(made, self.decoding.vocabulary, sentences, source.text)
        made = replace(made, decoding=self.decoding.usual(made), boundaries=BoundaryModel())
        return made.to(self.device, config["engine"])

    def starting_from(self, saved: Recognizer, development: FeatureSet) -> "RecognizerSetup":
        """Return the setup for a saved model, which keeps its kind of vocabulary.

        An open one that knows every held-out word was trained on their text, which would favour its
        language model. It then keeps its weights too.
        """
        grid = self.decoding._replace(vocabulary="open" if saved.open_vocabulary else "closed")
        said = {word for u in development.utterances for word in saved.reference_of(u.text or "")}
        if saved.open_vocabulary and said <= saved.known_words:
            weight, bonus = saved.decoding.lm_weight, saved.decoding.word_bonus
            grid = grid._replace(
                lm_weights=grid.lm_weights if len(grid.lm_weights) == 1 else [weight],
                bonuses=grid.bonuses if len(grid.bonuses) == 1 else [bonus],
            )
        return replace(self, decoding=grid)

    def with_text(
        self, model: Recognizer, source: SpeechSource, sentences: Sequence[Sequence[str]]
    ) -> Recognizer:
        """Return a model with its language models trained again, and its kind of vocabulary."""
        lms = self.recognizer(source, model.pipeline, model.acoustic, model.lang, sentences).lms
        kind = "open" if model.open_vocabulary else "closed"
        return with_vocabulary(replace(model, lms=lms), kind, sentences, source.text)

    def with_asked_vocabulary(
        self, saved: Recognizer, sentences: Sequence[Sequence[str]], source: SpeechSource
    ) -> Recognizer:
        """Return a saved model with its own vocabulary, unless the config names the other kind."""
        asked = self.decoding.vocabulary
        if asked in (AUTO, "open" if saved.open_vocabulary else "closed"):
            return saved
        if asked == "open":
            saved = replace(saved, lang=Lang(able_to_spell(saved.lang.lexicon), saved.lang.phones))
        return with_vocabulary(saved, asked, sentences, source.text)


def _is_divided_stably(data: Mapping[str, Any]) -> bool:
    """Whether `data.division` is `stable`. With `auto`, only a user's corpus is: it may grow."""
    division = data.get("division", "shuffled")
    if division not in (AUTO, "stable", "shuffled"):
        raise InputError(f"data.division must be auto, stable or shuffled, not {division!r}")
    is_users_own = data["path"] is not None and data["name"] == "synthetic"
    return is_users_own if division == AUTO else bool(division == "stable")


def prepare_lang(source: SpeechSource, training: Sequence[Utterance], quiet: bool = False) -> Lang:
    """Over the phones of the training transcripts, with a guess for each word that is unknown."""
    if not training:
        raise source.corpus.nothing_usable("transcribed speech")
    texts, lexicon = [u.text or "" for u in training], source.lexicon
    if lexicon.spelled:
        lexicon = Lexicon.of_graphemes(texts, lexicon.tokenizer)
    words = sorted({word for text in texts for word in lexicon.tokenize(text)})
    written = Counter(word for text in chain(*source.text) for word in lexicon.tokenize(text))
    unknown = [word for word, _ in written.most_common() if not lexicon.pronounce(word)]
    guesses = guess_unknown(lexicon, sorted({*words, *unknown[:MAX_GUESSED_WORDS]}))
    if not quiet:
        log_guesses(guesses)
    return Lang.for_training(replace(lexicon, entries={**lexicon.entries, **guesses}), set(words))


def drop_too_long(features: FeatureSet) -> FeatureSet:
    """Skip and list the transcribed utterances that are too long to train on."""
    longest = LONGEST_TRAINING_UTTERANCE * features.front_end.frame_rate
    for utterance in features.utterances:
        if features.lengths[utterance.id] > longest:
            reason = f"over {LONGEST_TRAINING_UTTERANCE:.0f} s is too long to train on"
            features.corpus.skip(utterance.id, f"{reason}; divide its transcript in a TextGrid")
    return features.subset([u for u in features.utterances if features.lengths[u.id] <= longest])


def new_pipeline(
    features: Mapping[str, Any],
    corpus: Corpus,
    seed: int,
    device: torch.device,
    defaults: EncoderDefaults = FOR_PHONES,
) -> FeaturePipeline:
    """`new_front_end` with its normalization. The mixture for VTLN is trained here."""
    asked = features["group_seconds"]
    seconds = 0.0 if asked == AUTO else number("features.group_seconds", asked)
    front_end = new_front_end(features, corpus, device, defaults)
    pipeline = FeaturePipeline(front_end, features["cmvn"], group_seconds=max(0.0, seconds))
    pipeline = pipeline.to(device)
    if not features["vtln"] or isinstance(front_end, EncoderFrontEnd):
        return pipeline
    if not isinstance(front_end, CepstralFrontEnd):
        raise InputError("features.vtln needs audio, and this corpus holds features")
    utterances = pipeline.with_speakers(corpus).utterances
    return replace(pipeline, warp_model=train_warp_model(utterances, front_end, seed))
