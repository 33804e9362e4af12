"""Tuning, scoring and comparing the stages of a recognizer as they are trained."""

import logging
import time
from dataclasses import dataclass, field

from sslspeech.features.batches import FeatureSet
from sslspeech.recognition import scoring
from sslspeech.recognition.decoding_grid import DecodingGrid
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.report import StageResult
from sslspeech.recognition.stages import Stage

log = logging.getLogger(__name__)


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

    def add(self, stage: Stage, recognizer: Recognizer) -> StageResult:
        """Choose the decoding weights of a stage's recognizer, and score it."""
        trained = time.perf_counter()
        result = StageResult(stage, recognizer, trained - self.started)
        if self.development.utterances:
            result.recognizer, result.development = scoring.tune_decoding(
                recognizer, self.development, self.decoding
            )
            errors = result.development.describe(recognizer.unit)
            log.info("%s: %s on development speech", stage.name, errors)
        if self.test.utterances:
            tuned = time.perf_counter()
            result.test = scoring.recognize(result.recognizer, self.test)
            result.test_seconds = time.perf_counter() - tuned
        scoring.log_errors(stage.name, recognizer.unit, result.development, result.test)
        self.results.append(result)
        self.started += time.perf_counter() - trained
        return result

    def best(self, favours_last: bool = False) -> StageResult:
        """Return the stage that costs least on development speech, and of equals the later.

        Args:
            favours_last: Keep the last stage unless it is clearly worse. That suits one which is
                nearly always better, as a few minutes of speech can hide that by chance.
        """
        results = reversed(self.results[self.only_reported :])
        best = min(results, key=lambda x: x.development.cost if x.development else 0)
        if not favours_last:
            return best
        last = self.results[-1]
        if not (last.development and best.development):
            return last
        return best if last.development.is_clearly_worse_than(best.development) else last
