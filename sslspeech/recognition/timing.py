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

MOST_SECONDS = 3600.0  # That a model of cepstra is trained on.
CHANGE_WEIGHTS = (4.0, 2.0, 0.0)
MOST_TUNED_ON = 200  # Utterances.


def cepstral_boundaries(recipe: RecognizerRecipe, speech: TranscribedSpeech) -> BoundaryModel:
    """An encoder's frames tell what was said, and cepstra tell more exactly when."""
    log.info("training a model of cepstra, which times the aligned phones")
    features = speech.features
    chosen = features.utterances[:: 1 + int(features.seconds / MOST_SECONDS)]
    cepstra = FeatureSet(replace(features.corpus, utterances=chosen), MFCC())
    design = HmmDesign(
        stages=("mono", "tri"),
        states=recipe.design.states,
        silence_states=recipe.design.silence_states,
    )
    same = type(speech)(cepstra, speech.transcripts, speech.lang)
    *_, last = replace(recipe, design=design).stages(same)
    return BoundaryModel(last.model, cepstra.front_end)


def tune_change_weight(recognizer: Recognizer, *sets: FeatureSet) -> Recognizer:
    """With the weight that best meets the timed words of the first of `sets` that has any."""
    for features in sets:
        if timed := [u for u in features.utterances if u.words]:
            chosen = features.subset(timed[:: 1 + len(timed) // MOST_TUNED_ON])
            own = recognizer.boundaries or BoundaryModel()
            tried = (
                replace(recognizer, boundaries=replace(own, change_weight=x))
                for x in CHANGE_WEIGHTS
            )
            return min(tried, key=lambda x: abs(word_boundary_errors(x, chosen)).sum())
    return recognizer


def word_boundary_errors(recognizer: Recognizer, features: FeatureSet) -> np.ndarray:
    """Seconds by which it misses the boundaries of those utterances that have timed words."""
    timed, errors = features.subset([u for u in features.utterances if u.words]), [np.zeros(0)]
    found = recognizer.align_features(timed)
    for u in timed.utterances:
        if u.id in found and len(u.words) == len(found[u.id].words):
            errors.append(
                boundary_errors(u.words, [x.shifted(-u.start) for x in found[u.id].words])
            )
    return np.concatenate(errors)
