"""Scoring a recognizer on held-out speech, and choosing its weights there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter

from sslspeech.api.recognizer import Recognizer
from sslspeech.data.words import TAG
from sslspeech.evaluation.error_rates import Errors, count_mistakes
from sslspeech.experiments.speech_settings import OpenDecoding
from sslspeech.features.batches import FeatureSet


@dataclass(frozen=True)
class Recognized:
    """References and hypotheses, by utterance id."""

    references: dict[str, list[str]]
    hypotheses: dict[str, list[str]]

    @cached_property
    def mistakes(self) -> dict[str, int]:
        """How many each utterance has."""
        return {
            name: count_mistakes(words, self.hypotheses[name])
            for name, words in self.references.items()
        }

    @cached_property
    def errors(self) -> Errors:
        """Their alignment."""
        return Errors.count(
            (words, self.hypotheses[name]) for name, words in self.references.items()
        )


def references_of(recognizer: Recognizer, features: FeatureSet) -> dict[str, list[str]]:
    """Each transcript in the recognizer's unit, without tags. Words are compared in lower case."""
    pronouncer = recognizer.pronouncer
    words = {u.id: pronouncer.lexicon.tokenize(u.text or "") for u in features.utterances}
    if recognizer.unit == "phones":
        return {name: pronouncer.lexicon.phones_of(own) for name, own in words.items()}
    return {name: [w.lower() for w in own if not TAG.fullmatch(w)] for name, own in words.items()}


def recognize(recognizer: Recognizer, features: FeatureSet) -> Recognized:
    """Decode transcribed speech."""
    found = {
        utterance.id: _tokens(recognizer, lattice.words())
        for utterance, lattice in recognizer.decode(features)
    }
    return Recognized(references_of(recognizer, features), found)


def tuned(
    recognizer: Recognizer, features: FeatureSet, choices: OpenDecoding
) -> tuple[Recognizer, Recognized]:
    """The recognizer with the weights under which its lattices have the fewest errors.

    A small set has chance dips. So errors are smoothed over neighbouring weights, and weights far
    from the usual ones must win by more than the count's standard deviation.
    """
    lattices = {utterance.id: lattice for utterance, lattice in recognizer.decode(features)}
    references, grid = (
        references_of(recognizer, features),
        list(product(choices.lm_weights, choices.bonuses)),
    )
    mistakes, (weights, bonuses) = np.zeros(len(grid)), np.array(grid).T
    for name, lattice in lattices.items():
        paths = lattice.words_under(weights, bonuses)
        counted = {x: count_mistakes(references[name], _tokens(recognizer, x)) for x in set(paths)}
        mistakes += [counted[path] for path in paths]
    smoothed = gaussian_filter(mistakes.reshape(len(choices.lm_weights), -1), 0.8).ravel()
    distances = np.log(weights / choices.options.lm_weight) ** 2 + (bonuses / 2) ** 2
    weight, bonus = grid[(smoothed + np.sqrt(1 + smoothed.min()) * distances).argmin()]
    found = {
        name: _tokens(recognizer, lattice.weighted(weight, bonus).words())
        for name, lattice in lattices.items()
    }
    decoding = replace(recognizer.decoding, lm_weight=weight, word_bonus=bonus)
    return replace(recognizer, decoding=decoding), Recognized(references, found)


def _tokens(recognizer: Recognizer, words: Sequence[str]) -> list[str]:
    return [word.lower() if recognizer.unit == "words" else word for word in words]
