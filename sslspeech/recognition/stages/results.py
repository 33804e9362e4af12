"""Tuning, scoring and comparing the recognizers that the stages train."""

import logging
import time
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

from sslspeech.features.batches import FeatureSet
from sslspeech.recognition import scoring
from sslspeech.recognition.decoding_grid import DecodingGrid
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.regimes.likelihood import StageHistory
from sslspeech.recognition.scoring import ScoredHypotheses
from sslspeech.recognition.stages.gaussians import Curves

log = logging.getLogger(__name__)

# The names of systems, as the report of self-training shows them.
SUPERVISED = "supervised start"  # Trained without the untranscribed speech.
BOUND = "all transcripts"  # The upper bound, whose acoustic model has the hidden transcripts.
BOUND_WITH_TEXT = "all transcripts, in the LM too"  # Its language model has them as well.
ALONE = ", Gaussians alone"  # Ends the name of a system that is scored without its network.


@dataclass(frozen=True)
class StageResult:
    """A stage's recognizer, how its training went, and its scores.

    Attributes:
        curves: An objective's terms by iteration, or an encoder's history by epoch.
        seconds: The time from audio to it, without scoring.
        share: Of the untranscribed utterances, the share that was selected.
        selected_error: The error rate of those machine transcripts, if it is known.
        method: The method of selection, if the result is a point on that method's curve.
        configured: It is a round of the system that the config describes.
        alone: It has no network, in a run in which others have one.
        saw_hidden: It was trained on some of the hidden transcripts, so it is never saved.
    """

    name: str
    recognizer: Recognizer
    history: StageHistory = field(default_factory=StageHistory)
    curves: Curves = field(default_factory=dict)
    note: str = ""

    seconds: float = 0.0
    development: ScoredHypotheses | None = None
    test: ScoredHypotheses | None = None
    test_seconds: float | None = None

    share: float = 0.0
    selected_error: float | None = None
    method: str | None = None
    configured: bool = False
    alone: bool = False
    saw_hidden: bool = False

    @property
    def cost(self) -> float:
        """The percentage on development speech by which stages are compared. Lower is better."""
        return self.development.cost if self.development else 0

    @property
    def scored(self) -> ScoredHypotheses | None:
        """Its scored hypotheses on the test speech, or else on the development speech."""
        return self.test or self.development

    @property
    def error(self) -> float | None:
        """The error rate on the test speech, or else on the development speech."""
        return self.scored.errors.rate if self.scored else None


@dataclass
class StageResults:
    """The stages so far. Their times count from `started`, and leave out the scoring.

    Attributes:
        only_reported: How many of the first stages are reported but never chosen as the best.
    """

    development: FeatureSet
    test: FeatureSet
    decoding: DecodingGrid
    started: float
    results: list[StageResult] = field(default_factory=list)
    only_reported: int = 0

    @property
    def candidates(self) -> list[StageResult]:
        """The stages that may be saved, and the bounds beside them."""
        return self.results[self.only_reported :]

    def add(self, result: StageResult) -> StageResult:
        """Choose the decoding weights of a stage's recognizer, score it, and keep it."""
        trained = time.perf_counter()
        recognizer, development, test, test_seconds = result.recognizer, None, None, None
        if self.development.utterances:
            tuning = recognizer, self.development, self.decoding
            recognizer, development = scoring.tune_decoding(*tuning)
            errors = development.describe(recognizer.unit)
            log.info("%s: %s on development speech", result.name, errors)
        if self.test.utterances:
            tuned = time.perf_counter()
            test = scoring.recognize(recognizer, self.test)
            test_seconds = time.perf_counter() - tuned
        scoring.log_errors(result.name, recognizer.unit, development, test)
        result = replace(result, recognizer=recognizer, development=development, test=test)
        result = replace(result, seconds=trained - self.started, test_seconds=test_seconds)
        self.results.append(result)
        self.started += time.perf_counter() - trained
        return result

    def add_alone(self, result: StageResult) -> StageResult:
        """Score a system's Gaussians without its network."""
        acoustic = result.recognizer.acoustic.gaussians_alone()
        recognizer = replace(result.recognizer, acoustic=acoustic)
        result = replace(result, name=result.name + ALONE, recognizer=recognizer)
        return self.add(replace(result, alone=True, configured=False, method=None))

    def best(self, favours_last: bool = False) -> StageResult:
        """Return the stage that costs least on development speech, and of equals the later.

        Args:
            favours_last: Keep the last stage unless it is clearly worse. That suits one which is
                nearly always better, as a few minutes of speech can hide that by chance.
        """
        fair = [result for result in self.candidates if not result.saw_hidden]
        best, last = best_of(fair), fair[-1]
        if not (favours_last and last.development and best.development):
            return best
        return best if last.development.is_clearly_worse_than(best.development) else last


def best_of(results: Iterable[StageResult]) -> StageResult:
    """Return the result that costs least on development speech, and of equals the later."""
    return min(reversed(list(results)), key=lambda result: result.cost)
