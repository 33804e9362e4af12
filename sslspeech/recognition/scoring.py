"""Scoring a recognizer on held-out speech, and choosing its weights and vocabulary there."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import fmean

import numpy as np

from sslspeech.evaluation.error_rates import Errors, count_mistakes
from sslspeech.evaluation.scores import Scores
from sslspeech.evaluation.significance import SIGNIFICANT, paired_bootstrap
from sslspeech.evaluation.sweeps.jobs import errors_file
from sslspeech.features.batches import FeatureSet
from sslspeech.recognition.decoding_grid import DecodingGrid
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.weights import GridPaths, WeightGrid, as_scored, cost
from sslspeech.runtime.settings import AUTO
from sslspeech.training import logs
from sslspeech.training.checkpoints import cached_decoding

MOST_UNSEEN_SHARE = 0.25  # Of development words, for a closed vocabulary to be worth trying.
FEWEST_DIFFERENCES = 6  # Fewer utterances could all favour one system by chance, at p > 0.05.


@dataclass(frozen=True)
class ScoredHypotheses:
    """References and hypotheses, by utterance id.

    Attributes:
        by_spelling: Wrong characters count toward `cost`, and not only wrong words.
    """

    references: dict[str, list[str]]
    hypotheses: dict[str, list[str]]
    by_spelling: bool = False

    @cached_property
    def mistakes(self) -> dict[str, int]:
        """The number of wrong tokens in each utterance."""
        return {
            name: count_mistakes(x, self.hypotheses[name]) for name, x in self.references.items()
        }

    @cached_property
    def errors(self) -> Errors:
        """The alignment of the tokens."""
        return Errors.count((x, self.hypotheses[name]) for name, x in self.references.items())

    @cached_property
    def scores(self) -> Scores:
        """The error rates of words, characters and letters."""
        return Scores.of_words(self.references, self.hypotheses)

    @cached_property
    def cost(self) -> float:
        """The percentage by which systems are compared on development speech."""
        if not self.by_spelling:
            return self.errors.rate
        words, characters = self.scores.count("wer"), self.scores.count("cer")
        return 100 * (words.errors + characters.errors) / max(1, words.size + characters.size)

    def is_clearly_worse_than(self, other: "ScoredHypotheses") -> bool:
        """Whether its `cost` on the same speech is higher by more than chance would explain."""
        differences = [
            cost(said, self.hypotheses[name], self.by_spelling)
            - cost(said, other.hypotheses[name], self.by_spelling)
            for name, said in self.references.items()
        ]
        if sum(differences) <= 0 or np.count_nonzero(differences) < FEWEST_DIFFERENCES:
            return False
        return paired_bootstrap(differences) < SIGNIFICANT

    def describe(self, unit: str) -> str:
        """Return the error rates as a phrase for the log."""
        if unit == "phones":
            return f"{self.errors.rate:.2f}% errors"
        return f"{self.errors.rate:.2f}% errors in words and {self.scores.cer:.2f}% in characters"


def log_errors(
    stage: str,
    unit: str,
    development: ScoredHypotheses | None,
    test: ScoredHypotheses | None = None,
) -> None:
    """Give a stage's error rates to the run's loggers."""
    for subset, scored in (("development", development), ("test", test)):
        if scored and logs.is_kept():
            spelling = {"cer": scored.scores.cer} if unit == "words" else {}
            logs.log_errors(stage, subset, {"error": scored.errors.rate, **spelling})


def development_metrics(folds: Sequence[ScoredHypotheses | None], unit: str) -> dict[str, float]:
    """Return the mean error rates on the folds' development speech, which a sweep may choose by."""
    if not (scored := [fold for fold in folds if fold]):
        return {}
    metrics = {"development_error": fmean(fold.errors.rate for fold in scored)}
    if unit == "words":
        metrics["development_cer"] = fmean(fold.scores.cer for fold in scored)
    return metrics


def errors_for_sweeps(folds: Sequence[ScoredHypotheses | None], unit: str) -> dict[str, str]:
    """Return the file by which a sweep compares a system: its rates and each utterance's errors."""
    if not (scored := [fold for fold in folds if fold]):
        return {}
    error = fmean(fold.errors.rate for fold in scored)
    rates = {"per": error}
    if unit == "words":
        rates = {"wer": error, "cer": fmean(fold.scores.cer for fold in scored)}
    mistakes: Counter[str] = Counter()
    for fold in scored:
        mistakes.update(fold.mistakes)
    return errors_file(rates, mistakes)


def references_of(recognizer: Recognizer, features: FeatureSet) -> dict[str, list[str]]:
    """Each transcript in the recognizer's unit, without tags. Words are compared in lower case."""
    return {u.id: recognizer.reference_of(u.text or "") for u in features.utterances}


def scored(
    recognizer: Recognizer, features: FeatureSet, texts: Mapping[str, Sequence[str]]
) -> ScoredHypotheses:
    """Score what the recognizer has already made of transcribed speech."""
    hypotheses = {u.id: as_scored(texts[u.id], recognizer.unit) for u in features.utterances}
    return ScoredHypotheses(references_of(recognizer, features), hypotheses)


def recognize(recognizer: Recognizer, features: FeatureSet) -> ScoredHypotheses:
    """Decode transcribed speech."""

    def decode() -> dict[str, list[str]]:
        return {u.id: as_scored(x.words(), recognizer.unit) for u, x in recognizer.decode(features)}

    hypotheses = cached_decoding(recognizer, features, "words", decode)
    by_spelling = recognizer.unit == "words" and recognizer.open_vocabulary is not None
    return ScoredHypotheses(references_of(recognizer, features), hypotheses, by_spelling)


def tune_decoding(
    recognizer: Recognizer, features: FeatureSet, choices: DecodingGrid
) -> tuple[Recognizer, ScoredHypotheses]:
    """Return the recognizer with its best weights and, if that is `auto`, its best vocabulary.

    An open vocabulary is tried only if the speech has unseen words, and a closed one only if it
    has few.
    """
    if choices.vocabulary != AUTO or recognizer.unit != "words" or not recognizer.open_vocabulary:
        return tune_weights(recognizer, features, choices)
    known_words = recognizer.known_words
    said = [word for words in references_of(recognizer, features).values() for word in words]
    unseen = sum(word not in known_words for word in said)
    candidates = []
    if unseen <= MOST_UNSEEN_SHARE * len(said):
        candidates.append(replace(recognizer, open_vocabulary=None))
    if unseen:
        candidates.append(recognizer)
    tuned = [tune_weights(candidate, features, choices) for candidate in candidates]
    return min(tuned, key=lambda pair: pair[1].cost)


def tune_weights(
    recognizer: Recognizer, features: FeatureSet, choices: DecodingGrid
) -> tuple[Recognizer, ScoredHypotheses]:
    """Return the recognizer with the weights under which its lattices have the fewest errors."""
    references = references_of(recognizer, features)
    by_spelling = choices.judges_spelling(recognizer)
    grid = WeightGrid(choices.lm_weights, choices.bonuses)

    def decode() -> GridPaths:
        return grid.paths(recognizer.decode(features), recognizer.unit)

    paths = cached_decoding(recognizer, features, grid.points, decode)
    usual_weight, is_open = choices.usual(recognizer).lm_weight, bool(recognizer.open_vocabulary)
    best = grid.best(paths, references, usual_weight, by_spelling, is_open)
    weight, bonus = grid.points[best]
    hypotheses = {name: distinct[chosen[best]] for name, (distinct, chosen) in paths.items()}
    decoding = replace(recognizer.decoding, lm_weight=weight, word_bonus=bonus)
    tuned = replace(recognizer, decoding=decoding)
    return tuned, ScoredHypotheses(references, hypotheses, by_spelling)
