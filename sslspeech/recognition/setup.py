"""A config, resolved into the things that every study of recognizers needs."""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Literal

import torch

from sslspeech.alignment.boundaries import BoundaryModel
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.lexicon import Lexicon
from sslspeech.data.splits import (
    SpeechSplit,
    split_stably,
    split_utterances,
    within_minutes,
    without_held_out_speech,
    without_shared_audio,
)
from sslspeech.data.subsets import is_for_training
from sslspeech.data.tokenizer import TAG
from sslspeech.errors import InputError, name_some
from sslspeech.features.batches import FeatureSet
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.front_end import CepstralFrontEnd
from sslspeech.features.settings import (
    FOR_PHONES,
    Companion,
    EncoderDefaults,
    FeaturesConfig,
    new_front_end,
)
from sslspeech.fsa.engines.choice import choose_engine
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.g2p.guessing import guess_unknown, log_guesses
from sslspeech.models.acoustic import AcousticModel
from sslspeech.models.storage import read_model, reading
from sslspeech.recognition.config import PipelineConfig, SpeechConfig
from sslspeech.recognition.datasets import SpeechSource
from sslspeech.recognition.decoding_grid import DecodingGrid
from sslspeech.recognition.feature_pipeline import FeaturePipeline
from sslspeech.recognition.known_speech import KnownSpeech
from sslspeech.recognition.language_models import language_models, unspaced_phrases
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.recipe import RecognizerRecipe
from sslspeech.recognition.vocabulary import able_to_spell, with_former_words, with_vocabulary
from sslspeech.recognition.vtln import train_warp_model
from sslspeech.runtime.devices import CPU
from sslspeech.runtime.settings import AUTO
from sslspeech.runtime.user_classes import supplying
from sslspeech.training.trainers import SILENT, new_trainer

log = logging.getLogger(__name__)

MAX_GUESSED_WORDS = 5000  # Of a text without audio: its commonest that the lexicon lacks.

ModelKey = Literal["start", "teacher", "tokenizer", "aligner"]


@dataclass(frozen=True)
class RecognizerSetup:
    """A config, with the recipe, the decoding choices and the device that it describes."""

    config: SpeechConfig
    recipe: RecognizerRecipe
    decoding: DecodingGrid
    device: torch.device

    @classmethod
    def from_config(cls, config: SpeechConfig) -> "RecognizerSetup":
        """Return a config's setup, with its trainer and engine checked. No data is read."""
        trainer = config.trainer_arguments()
        device = new_trainer(trainer, config.trains_by_gradient).strategy.root_device
        if isinstance(config, PipelineConfig) and config.fine_tune:  # `trainer` is the encoder's.
            trainer = {key: trainer[key] for key in ("accelerator", "devices")} | SILENT
            trainer |= {"enable_model_summary": False, "max_epochs": config.study.start_epochs}
        recipe = RecognizerRecipe(
            config.model,
            trainer,
            config.update.tolerance,
            config.seed,
            config.objective.objective,
            config.objective.open_values,
            config.update.learning_rate,
            regime=config.regime,
        )
        choose_engine(config.engine, device)
        return cls(config, recipe, config.decoding.grid(config.data.unit), device)

    def log_engine(self) -> None:
        """Log which engine searches, and on which device."""
        engine = choose_engine(self.config.engine, self.device)
        searching = self.device if engine.name == "k2" else CPU
        scoring_place = "" if searching == self.device else f"; the model is on {self.device}"
        log.info("engine: %s, on %s%s", engine.name, searching, scoring_place)

    def load(self, key: ModelKey) -> Recognizer:
        """Return the recognizer that the config names under `key`, on the run's device."""
        path = getattr(self.config, key)
        stored = read_model(path)
        if stored.kind != Recognizer.KIND:
            raise InputError(f"{key} must be a recognizer, but {path} is a {stored.kind}")
        with supplying(**self.config.user_classes()), reading(path):
            model = Recognizer.from_stored(stored)
        return model.to(self.device, self.config.engine)

    def saved_model(self, key: ModelKey) -> Recognizer:
        """Load the recognizer under `key`, whose front end replaces the configured one."""
        model = self.load(key)
        if self.config.features.is_encoder:
            front_end = model.pipeline.front_end
            level = logging.INFO if isinstance(front_end, EncoderFrontEnd) else logging.WARNING
            log.log(
                level,
                "%s brings its own front end (%s), so features is not used",
                key,
                front_end.name,
            )
        return model

    def able_to_write(self, source: SpeechSource) -> SpeechSource:
        """Return the source with a lexicon that suits `decoding.vocabulary`, or refuse it."""
        if self.decoding.vocabulary != "open":
            return source
        return replace(source, lexicon=able_to_spell(source.lexicon))

    def split(
        self, source: SpeechSource, seed: int, start: Recognizer | None = None
    ) -> SpeechSplit:
        """Divide the transcribed utterances into training, development and test speech.

        Speech that a `start` has met keeps the role that it had.
        """
        data = self.config.data
        transcribed = [u for u in source.corpus.utterances if u.text]
        divide = split_stably if data.is_divided_stably else split_utterances
        if data.minutes is None:
            split = divide(transcribed, data.development, data.test, seed)
        else:
            untested, _, tested = split_utterances(transcribed, 0, data.test, seed)
            kept = within_minutes(untested, data.minutes, seed)
            if data.dev_path:
                kept += [u for u in transcribed if u.subset == "development"]
            split = divide(kept, data.development, 0, seed)._replace(test=tested)
        split = without_held_out_speech(without_shared_audio(split), source.corpus)
        if not (start and start.known_speech):
            return split
        return start.known_speech.respected_by(split, redraws=data.development > 0)

    def validated_on(self, development: FeatureSet) -> RecognizerRecipe:
        """Return the recipe, which chooses its open settings on this speech if there is any."""
        return replace(self.recipe, development=development if development.utterances else None)

    def recognizer(
        self,
        source: SpeechSource,
        pipeline: FeaturePipeline,
        model: AcousticModel,
        lang: Lang,
        sentences: Sequence[Sequence[str]],
    ) -> Recognizer:
        """Return a recognizer of `model`, on the run's device.

        Its language models are trained on `sentences` and the source's text. If the source has a
        language model, that one is used for the configured unit.
        """
        unit = self.config.data.unit
        noisy = any(TAG.fullmatch(word) for words in sentences for word in words)
        made = Recognizer(pipeline, model, lang, {}, unit, self.decoding.options, noisy)
        made = self._with_language_models(made, source, sentences, self.decoding.vocabulary)
        made = replace(made, decoding=self.decoding.usual(made), boundaries=BoundaryModel())
        return made.to(self.device, self.config.engine)

    def _with_language_models(
        self,
        model: Recognizer,
        source: SpeechSource,
        sentences: Sequence[Sequence[str]],
        vocabulary: str,
    ) -> Recognizer:
        lang = model.lang
        order = self.config.decoding.lm_order
        least = self.config.decoding.lm_min_sentences
        if phrases := unspaced_phrases(sentences, lang.lexicon, least):
            entries = {word: x for word, x in lang.lexicon.entries.items() if word not in phrases}
            lang = Lang(replace(lang.lexicon, entries=entries), lang.phones)
        lms = language_models(sentences, source.text, lang, model.unit, order, least)
        if source.lm:
            lms[model.unit] = source.lm
        model = replace(model, lang=lang, lms=lms)
        return with_vocabulary(model, vocabulary, sentences, source.text, self.config.decoding)

    def starting_from(self, saved: Recognizer) -> "RecognizerSetup":
        """Return the setup for a saved model, which keeps its kind of vocabulary."""
        vocabulary = "open" if saved.open_vocabulary else "closed"
        return replace(self, decoding=self.decoding._replace(vocabulary=vocabulary))

    def fit_to_score(
        self,
        saved: Recognizer,
        source: SpeechSource,
        training: Sequence[Utterance],
        held_out: Sequence[Utterance],
    ) -> Recognizer:
        """Return a saved model whose language models have not learned the held-out text.

        If they have, they are trained again on the part of `training` that the model has met.
        """
        known = saved.known_speech
        tokenize = saved.lang.lexicon.tokenize
        if known:
            has_learned = any(map(known.has_learned, held_out))
        else:  # Such a model has no fingerprints, but has every trigram of its text.
            lm = saved.lms.get("words")
            has_learned = bool(lm and any(lm.holds(tokenize(u.text or "")) for u in held_out))
        if not has_learned:
            return saved
        training = [u for u in training if known and known.has_learned(u)] or training
        log.info("the start has learned held-out text, so its language models are trained again")
        sentences = [tokenize(u.text or "") for u in training]
        return self.with_text(saved, with_former_words(source, saved, held_out), sentences)

    def finished(
        self,
        model: Recognizer,
        source: SpeechSource,
        sets: Mapping[str, FeatureSet],
        start: Recognizer | None = None,
        learns_text: bool = True,
    ) -> Recognizer:
        """Return the model to save, which knows the speech that it and its `start` have learned.

        Args:
            sets: The `training`, `development` and `test` speech.
            learns_text: Without test speech, the drawn development text joins the language models.
        """
        training, development = sets["training"].utterances, sets["development"].utterances
        joining: list[Utterance] = []
        if learns_text and not sets["test"].utterances:
            joining = list(filter(is_for_training, development))
            tokenize = model.lang.lexicon.tokenize
            sentences = [tokenize(u.text or "") for u in (*training, *joining)]
            model = self.with_text(model, source, sentences)
        known = (start and start.known_speech) or KnownSpeech()
        learned = [] if source.lm else joining
        return replace(model, known_speech=known.extended(training, development, learned))

    def with_text(
        self, model: Recognizer, source: SpeechSource, sentences: Sequence[Sequence[str]]
    ) -> Recognizer:
        """Return a model with its language models trained again, and its kind of vocabulary."""
        kind = "open" if model.open_vocabulary else "closed"
        return self._with_language_models(model, source, sentences, kind)

    def with_asked_vocabulary(
        self, saved: Recognizer, sentences: Sequence[Sequence[str]], source: SpeechSource
    ) -> Recognizer:
        """Return a saved model with its own vocabulary, unless the config names the other kind."""
        asked = self.decoding.vocabulary
        if asked in (AUTO, "open" if saved.open_vocabulary else "closed"):
            return saved
        if asked == "open":
            saved = replace(saved, lang=Lang(able_to_spell(saved.lang.lexicon), saved.lang.phones))
        return with_vocabulary(saved, asked, sentences, source.text, self.config.decoding)


def prepare_lang(source: SpeechSource, training: Sequence[Utterance], quiet: bool = False) -> Lang:
    """Return the `Lang` of the training transcripts' phones, with guesses for unknown words."""
    if not training:
        raise source.corpus.nothing_usable("transcribed speech")
    texts = [u.text or "" for u in training]
    lexicon = source.lexicon
    if lexicon.spelled:
        lexicon = Lexicon.of_graphemes(texts, lexicon.tokenizer)
    words = sorted({word for text in texts for word in lexicon.tokenize(text)})
    written = Counter(
        word
        for text in chain(source.text.sentences, source.text.listed)
        for word in lexicon.tokenize(text)
    )
    unknown = [word for word, _ in written.most_common() if not lexicon.pronounce(word)]
    guesses = guess_unknown(lexicon, sorted({*words, *unknown[:MAX_GUESSED_WORDS]}))
    if not quiet:
        log_guesses(guesses)
    return Lang.for_training(replace(lexicon, entries={**lexicon.entries, **guesses}), set(words))


def grown_lang(saved: Recognizer, source: SpeechSource, training: Sequence[Utterance]) -> Lang:
    """Return the saved lexicon and phones, with any new words and phones of the transcripts.

    It is the saved object itself if nothing is new, and has the saved phones if no phone is.
    """
    lexicon = saved.lang.lexicon
    words = {word for u in training for word in lexicon.spoken_words(u.text or "")}
    words = {word for word in words if not lexicon.is_unspelled_number(word)}
    if source.lm or not (new_words := words - saved.known_words):
        return saved.lang
    if not source.lexicon.spelled:  # The config names a lexicon, which may have grown too.
        lexicon = lexicon.extended(source.lexicon)
    grown = prepare_lang(replace(source, lexicon=lexicon), training)
    lexicon = replace(grown.lexicon, entries={**lexicon.entries, **grown.lexicon.entries})
    new_phones = sorted(set(grown.phones) - set(saved.lang.phones))
    phones = f", and the phones {name_some(new_phones)}" if new_phones else ""
    log.info("new since the start: %d word(s)%s", len(new_words), phones)
    return Lang(lexicon, grown.phones if new_phones else saved.lang.phones)


def new_pipeline(
    features: FeaturesConfig,
    corpus: Corpus,
    seed: int,
    device: torch.device,
    defaults: EncoderDefaults = FOR_PHONES,
    companion: Companion | None = None,
) -> FeaturePipeline:
    """Return the pipeline that `features` describes. The mixture for VTLN is trained here."""
    seconds = 0.0 if features.group_seconds == "auto" else features.group_seconds
    front_end = new_front_end(features, corpus, device, defaults, companion)
    pipeline = FeaturePipeline(front_end, features.cmvn, group_seconds=max(0.0, seconds))
    pipeline = pipeline.to(device)
    if not features.vtln or isinstance(front_end, EncoderFrontEnd):
        return pipeline
    if not isinstance(front_end, CepstralFrontEnd):
        raise InputError("features.vtln needs audio, and a front end of cepstra")
    utterances = pipeline.with_speakers(corpus).utterances
    return replace(pipeline, warp_model=train_warp_model(utterances, front_end, seed))
