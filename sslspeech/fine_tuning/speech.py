"""The speech of a run of `fine_tune`: read, divided and turned into features."""

from dataclasses import replace

from sslspeech.errors import InputError
from sslspeech.recognition.datasets import SpeechSource, load_partly_transcribed
from sslspeech.recognition.feature_pipeline import FeaturePipeline
from sslspeech.recognition.grouping import with_best_grouping
from sslspeech.recognition.long_training import in_short_utterances
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.setup import RecognizerSetup, new_pipeline, prepare_lang
from sslspeech.self_training.folds import Fold, beyond_minutes, without_some_audio


def divide_speech(
    setup: RecognizerSetup, saved: Recognizer | None, uses_untranscribed: bool
) -> tuple[SpeechSource, FeaturePipeline, Fold]:
    """Read the corpus, divide it, and compute the features of the speech that is used."""
    data, seed = setup.config.data, setup.recipe.seed
    gender = data.labeled_gender[0] if data.labeled_gender else None
    source = load_partly_transcribed(data)
    source = in_short_utterances(source if saved else setup.able_to_write(source), setup.recipe)
    if any(utterance.is_precomputed for utterance in source.corpus.utterances):
        raise InputError(f"fine_tune needs audio, and {source.description} holds features")
    split = setup.split(source, seed, saved)
    spare = beyond_minutes(source.corpus, split)
    split, source = without_some_audio(split, source, data, seed)
    if not uses_untranscribed:
        source.corpus.utterances = [utterance for part in split for utterance in part]
        spare = []
    training = replace(source.corpus, utterances=split.train)
    if not training.utterances:
        raise source.corpus.nothing_usable("transcribed speech")
    if saved:
        pipeline = saved.pipeline
    else:
        pipeline = new_pipeline(setup.config.features, training, seed, setup.device)
        if data.labeled is None and gender is None:  # No label is hidden.
            lang = prepare_lang(source, split.train, quiet=True)
            pipeline = with_best_grouping(setup, source, split, lang, pipeline)
    features = pipeline(source.corpus)
    fold = Fold.of(features, split, data.labeled, gender, seed, spare)
    if not uses_untranscribed:
        fold = replace(fold, unlabeled=features.subset([]))
    return source, pipeline if saved else pipeline.fitted(fold.labeled), fold
