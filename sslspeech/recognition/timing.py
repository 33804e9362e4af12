"""Fitting and scoring the part of a recognizer that times aligned phones."""

import logging
from dataclasses import replace

import numpy as np

from sslspeech.alignment.boundaries import BoundaryModel
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.evaluation.error_rates import boundary_errors
from sslspeech.features.batches import FeatureSet
from sslspeech.features.mfcc import MFCC
from sslspeech.recognition.hmm_design import HmmDesign
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.recipe import RecognizerRecipe

log = logging.getLogger(__name__)

MOST_SECONDS = 3600.0  # The model of cepstra is trained on at most about this much speech.
CHANGE_WEIGHTS = (4.0, 2.0, 0.0)
MOST_TUNED_ON = 200  # Utterances.


def cepstral_boundaries(recipe: RecognizerRecipe, speech: TranscribedSpeech) -> BoundaryModel:
    """Train a model of cepstra that times the phones which an encoder's model has aligned.

    An encoder's frames tell what was said, and cepstra tell more exactly when.
    """
    log.info("training a model of cepstra, which times the aligned phones")
    features = speech.features
    stride = 1 + int(features.seconds / MOST_SECONDS)
    chosen = features.utterances[::stride]
    cepstra = FeatureSet(replace(features.corpus, utterances=chosen), MFCC())
    design = HmmDesign(
        stages=("mono", "tri"),
        states=recipe.design.states,
        silence_states=recipe.design.silence_states,
    )
    cepstral_speech = type(speech)(cepstra, speech.transcripts, speech.lang)
    *_, last = replace(recipe, design=design).stages(cepstral_speech)
    return BoundaryModel(last.model, cepstra.front_end)


def tune_change_weight(recognizer: Recognizer, *sets: FeatureSet) -> Recognizer:
    """Return the recognizer with the change weight that best meets known word boundaries.

    They are those of the first of `sets` that has any timed words.
    """
    for features in sets:
        if timed := [u for u in features.utterances if u.words]:
            chosen = features.subset(timed[:: 1 + len(timed) // MOST_TUNED_ON])
            boundaries = recognizer.boundaries or BoundaryModel()
            candidates = (
                replace(recognizer, boundaries=replace(boundaries, change_weight=weight))
                for weight in CHANGE_WEIGHTS
            )
            return min(candidates, key=lambda x: abs(word_boundary_errors(x, chosen)).sum())
    return recognizer


def word_boundary_errors(recognizer: Recognizer, features: FeatureSet) -> np.ndarray:
    """Return the seconds by which alignment misses each boundary of the corpus's timed words."""
    timed = features.subset([u for u in features.utterances if u.words])
    errors = [np.zeros(0)]
    aligned = recognizer.align_features(timed)
    for u in timed.utterances:
        if u.id in aligned and len(u.words) == len(aligned[u.id].words):
            aligned_words = [word.shifted(-u.start) for word in aligned[u.id].words]
            errors.append(boundary_errors(u.words, aligned_words))
    return np.concatenate(errors)
