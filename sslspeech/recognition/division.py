"""Reading a corpus, and dividing it into transcribed, untranscribed and held-out speech."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from sslspeech.alignment.screening import transcribed_part
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.splits import SpeechSplit, choose_labeled, within_minutes
from sslspeech.data.subsets import is_for_training
from sslspeech.errors import InputError
from sslspeech.features.batches import FeatureSet
from sslspeech.features.cutting import drop_too_long, in_pieces
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.recognition.config import PipelineConfig, SpeechData
from sslspeech.recognition.datasets import SpeechSource, load_partly_transcribed
from sslspeech.recognition.encoder_choice import head_front_end
from sslspeech.recognition.feature_pipeline import FeaturePipeline
from sslspeech.recognition.grouping import with_best_grouping
from sslspeech.recognition.long_training import in_short_utterances
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.setup import RecognizerSetup, grown_lang, new_pipeline, prepare_lang


@dataclass(frozen=True)
class Fold:
    """One division of the speech. Only `hidden` has the transcripts that `unlabeled` lost."""

    labeled: FeatureSet
    unlabeled: FeatureSet
    development: FeatureSet
    test: FeatureSet
    hidden: list[Utterance]

    @classmethod
    def of(
        cls,
        features: FeatureSet,
        split: SpeechSplit,
        hidden: Sequence[Utterance],
        gender: str | None,
    ) -> "Fold":
        """Return the fold of a split, without the transcripts of `hidden`.

        With `gender`, only the other is tested.
        """
        untranscribed = [u for u in features.utterances if not u.text and is_for_training(u)]
        unlabeled = [u.unlabeled() for u in (*hidden, *untranscribed)]
        features, pieces = in_pieces(features.subset(unlabeled))
        return cls(
            labeled=drop_too_long(features.subset(split.train)),
            unlabeled=features,
            development=features.subset(split.development),
            test=features.subset([u for u in split.test if gender is None or u.gender != gender]),
            hidden=[u for u in hidden if len(pieces.get(u.id, ())) == 1],
        )

    @property
    def held_out(self) -> list[Utterance]:
        """The development and the test utterances."""
        return [*self.development.utterances, *self.test.utterances]

    @property
    def sets(self) -> dict[str, FeatureSet]:
        """The fold's sets of features that hold any speech, by name."""
        named = {name: x for name, x in vars(self).items() if isinstance(x, FeatureSet)}
        return {name: features for name, features in named.items() if features.utterances}


class DividedSpeech(NamedTuple):
    """A corpus and its text, its front end, its words and phones, and one fold of it."""

    source: SpeechSource
    pipeline: FeaturePipeline
    lang: Lang
    fold: Fold


def read(config: PipelineConfig, setup: RecognizerSetup, saved: Recognizer | None) -> SpeechSource:
    """Read the corpus, and cut its long transcribed recordings into utterances."""
    source = load_partly_transcribed(config.data)
    source = in_short_utterances(source if saved else setup.able_to_write(source), setup.recipe)
    if config.fine_tune and any(u.is_precomputed for u in source.corpus.utterances):
        raise InputError(f"fine_tune needs audio, and {source.description} holds features")
    return source


def divide(
    config: PipelineConfig,
    setup: RecognizerSetup,
    source: SpeechSource,
    saved: Recognizer | None,
    teacher: Recognizer | None,
    seed: int,
    gender: str | None,
) -> DividedSpeech:
    """Divide the corpus by a seed, and compute the features of the speech that is used."""
    data = config.data
    split = setup.split(source, seed, saved)
    if teacher and teacher.known_speech:
        split = teacher.known_speech.respected_by(split, redraws=data.development > 0)
    hidden = beyond_minutes(source.corpus, split)
    split, source = without_some_audio(split, source, data, seed)
    share = labeled_share(data) if config.selection else data.labeled
    if share is not None or gender is not None:
        labeled = choose_labeled(split.train, 1.0 if share is None else share, gender, seed)
        kept = {utterance.id for utterance in labeled}
        hidden += [utterance for utterance in split.train if utterance.id not in kept]
        split = split._replace(train=labeled)
    if data.unlabeled_minutes:
        source, hidden = with_less_untranscribed(source, hidden, data.unlabeled_minutes)

    if not saved:
        lang = prepare_lang(source, split.train)
    else:
        lang = grown_lang(saved, source, split.train) if config.fine_tune else saved.lang
    if config.uses_untranscribed:
        lang.warn_of_unknown(x for u in split.train for x in lang.lexicon.tokenize(u.text or ""))
    else:
        if hidden or data.text_only:
            source.corpus.utterances = [utterance for part in split for utterance in part]
        source, hidden = replace(source, corpus=transcribed_part(source.corpus, lang)), []

    pipeline = saved.pipeline if saved else _new_pipeline(config, setup, source, split, lang)
    features = pipeline(source.corpus)
    fold = Fold.of(features, split, hidden, gender)
    if config.selection and not fold.unlabeled.utterances:
        raise InputError(
            f"every utterance of {source.description} has a transcript; name more speech "
            "with data.unlabeled, or use +experiment=recognize"
        )
    if not (fold.labeled.utterances or (saved and config.selection)):
        raise source.corpus.nothing_usable("transcribed speech")
    if not saved:
        pipeline = pipeline.fitted(features if config.selection else fold.labeled)
    return DividedSpeech(source, pipeline, lang, fold)


def _new_pipeline(
    config: PipelineConfig,
    setup: RecognizerSetup,
    source: SpeechSource,
    split: SpeechSplit,
    lang: Lang,
) -> FeaturePipeline:
    """Return a pipeline that is fitted to the audio which the Gaussians will be trained on."""
    if config.selection:
        return new_pipeline(config.features, source.corpus, config.seed, setup.device)
    training = replace(source.corpus, utterances=split.train)
    companion = partial(head_front_end, config) if config.fine_tune else None
    pipeline = new_pipeline(
        config.features, training, config.seed, setup.device, companion=companion
    )
    return with_best_grouping(setup, source, split, lang, pipeline)


def beyond_minutes(corpus: Corpus, split: SpeechSplit) -> list[Utterance]:
    """Return the transcribed training speech that `data.minutes` left out of the split."""
    divided = {utterance.id for part in split for utterance in part} | corpus.skipped.keys()
    left_out = (u for u in corpus.utterances if u.text and u.id not in divided)
    return [u for u in left_out if is_for_training(u)]


def with_less_untranscribed(
    source: SpeechSource, hidden: Sequence[Utterance], minutes: float
) -> tuple[SpeechSource, list[Utterance]]:
    """Return the source and the `hidden` utterances, with only `minutes` of untranscribed speech.

    The draw ignores the run's seed, so that all seeds have nearly the same speech to encode.
    """
    corpus = source.corpus
    untranscribed = [*hidden, *(u for u in corpus.utterances if not u.text and is_for_training(u))]
    drawn = within_minutes(untranscribed, minutes, seed=0)
    if untranscribed and not drawn:
        raise InputError(f"data.unlabeled_minutes={minutes:g} is shorter than one recording")
    left_out = {u.id for u in untranscribed} - {u.id for u in drawn}
    corpus = replace(corpus, utterances=[u for u in corpus.utterances if u.id not in left_out])
    return replace(source, corpus=corpus), [u for u in hidden if u.id not in left_out]


def labeled_share(data: SpeechData) -> float | None:
    """Return the share of the training speech that keeps its transcripts, or None for all.

    That is `data.labeled`. The built-in corpus is all transcribed, so by default it keeps a part.
    """
    choices = (data.path, data.unlabeled, data.labeled, data.labeled_gender, data.minutes)
    chosen = any(choice is not None for choice in choices)
    return data.labeled if chosen or data.name != "synthetic" else 0.25


def without_some_audio(
    split: SpeechSplit, source: SpeechSource, data: SpeechData, seed: int
) -> tuple[SpeechSplit, SpeechSource]:
    """Turn `data.text_only` of the training utterances into text without audio.

    A sentence that any other utterance has too is left out of that text.
    """
    if not (share := data.text_only):
        return split, source
    if not 0 < share < 1 or source.lm:
        raise InputError("data.text_only must be a share below 1, for a corpus without an LM")
    drawn = np.random.default_rng(seed).random(len(split.train)) < share
    kept = split._replace(train=list(compress(split.train, ~drawn)))
    spoken = {u.text for part in kept for u in part}
    written = (u.text or "" for u in compress(split.train, drawn) if u.text not in spoken)
    text = source.text._replace(sentences=(*source.text.sentences, *written))
    return kept, replace(source, text=text)
