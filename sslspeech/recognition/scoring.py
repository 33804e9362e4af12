"""Scoring a recognizer on held-out speech, and choosing its weights there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter

from sslspeech.data.tokenizer import TAG
from sslspeech.evaluation.error_rates import Errors, count_mistakes
from sslspeech.features.batches import FeatureSet
from sslspeech.fsa.lattice.word_lattice import Lattice
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.settings import DecodingGrid
from sslspeech.training.checkpoints import cached_decoding


@dataclass(frozen=True)
class ScoredHypotheses:
    """References and hypotheses, by utterance id."""

    references: dict[str, list[str]]
    hypotheses: dict[str, list[str]]

    @cached_property
    def mistakes(self) -> dict[str, int]:
        """How many each utterance has."""
        return {
            name: count_mistakes(x, self.hypotheses[name]) for name, x in self.references.items()
        }

    @cached_property
    def errors(self) -> Errors:
        """Their alignment."""
        return Errors.count((x, self.hypotheses[name]) for name, x in self.references.items())


def references_of(recognizer: Recognizer, features: FeatureSet) -> dict[str, list[str]]:
    """Each transcript in the recognizer's unit, without tags. Words are compared in lower case."""
    lang = recognizer.lang
    words = {u.id: lang.lexicon.tokenize(u.text or "") for u in features.utterances}
    if recognizer.unit == "phones":
        return {name: lang.lexicon.phones_of(own) for name, own in words.items()}
    return {name: [w.lower() for w in own if not TAG.fullmatch(w)] for name, own in words.items()}


def scored(
    recognizer: Recognizer, features: FeatureSet, texts: Mapping[str, Sequence[str]]
) -> ScoredHypotheses:
    """What it has already recognized in transcribed speech."""
    found = {u.id: _tokens(recognizer, texts[u.id]) for u in features.utterances}
    return ScoredHypotheses(references_of(recognizer, features), found)


def recognize(recognizer: Recognizer, features: FeatureSet) -> ScoredHypotheses:
    """Decode transcribed speech."""

    def decode() -> dict[str, list[str]]:
        return {u.id: _tokens(recognizer, x.words()) for u, x in recognizer.decode(features)}

    found = cached_decoding(recognizer, features, "words", decode)
    return ScoredHypotheses(references_of(recognizer, features), found)


def tune_weights(
    recognizer: Recognizer, features: FeatureSet, choices: DecodingGrid
) -> tuple[Recognizer, ScoredHypotheses]:
    """The recognizer with the weights under which its lattices have the fewest errors.

    A small set has chance dips. So errors are smoothed over neighbouring weights, and weights far
    from the usual ones must win by more than the count's standard deviation.
    """
    references = references_of(recognizer, features)
    grid = list(product(choices.lm_weights, choices.bonuses))
    mistakes, (weights, bonuses) = np.zeros(len(grid)), np.array(grid).T

    def under_grid(lattice: Lattice) -> tuple[list[list[str]], np.ndarray]:
        """Its distinct best paths, and which of them each point of the grid gives."""
        paths = lattice.words_under(weights, bonuses)
        numbers = {path: number for number, path in enumerate(dict.fromkeys(paths))}
        chosen = np.array([numbers[path] for path in paths], "u2")
        return [_tokens(recognizer, path) for path in numbers], chosen

    def decode() -> dict[str, tuple[list[list[str]], np.ndarray]]:
        return {u.id: under_grid(lattice) for u, lattice in recognizer.decode(features)}

    decoded = cached_decoding(recognizer, features, grid, decode)
    for name, (paths, chosen) in decoded.items():
        mistakes += np.array([count_mistakes(references[name], path) for path in paths])[chosen]
    smoothed = gaussian_filter(mistakes.reshape(len(choices.lm_weights), -1), 0.8).ravel()
    distances = np.log(weights / choices.options.lm_weight) ** 2 + (bonuses / 2) ** 2
    best = (smoothed + np.sqrt(1 + smoothed.min()) * distances).argmin()
    (weight, bonus), found = grid[best], {name: x[at[best]] for name, (x, at) in decoded.items()}
    decoding = replace(recognizer.decoding, lm_weight=weight, word_bonus=bonus)
    return replace(recognizer, decoding=decoding), ScoredHypotheses(references, found)


def _tokens(recognizer: Recognizer, words: Sequence[str]) -> list[str]:
    return [word.lower() if recognizer.unit == "words" else word for word in words]
