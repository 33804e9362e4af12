"""The stage that learns how words are spelled from the drafts of the untranscribed speech.

All the drafted words count, each once, and only in the n-gram of spellings. On development speech,
every filter by confidence or by expected count gained less, and so did adding them as known words.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

from sslspeech.recognition.regimes.self_training import Round
from sslspeech.recognition.selection.hypotheses import Hypothesis
from sslspeech.recognition.stages.results import StageResult
from sslspeech.recognition.stages.run import FoldRun
from sslspeech.recognition.vocabulary import with_vocabulary

log = logging.getLogger(__name__)

WITH_WORDS = "with discovered words"
LEAST_FAMILIAR = 0.9  # The drafts' confidence as a share of the development speech's.
# Stands in for that where there is none. Music and other languages had 0.54 to 0.69.
USUAL_CONFIDENCE = 0.8


def learn_words(run: FoldRun, start: StageResult, drafts: Sequence[Hypothesis]) -> StageResult:
    """Add `start` with the drafts' spellings, or return it as it is if its vocabulary is closed."""
    recognizer = start.recognizer
    if not (recognizer.open_vocabulary and recognizer.unit == "words" and drafts):
        return start
    run.drafts = list(drafts)
    text = list(run.transcripts.values()), run.with_drafts(run.tuning_source).text
    learned = with_vocabulary(recognizer, "open", *text, run.config.decoding).open_vocabulary
    assert learned is not None
    # A saved start's other models may know text that this run lacks.
    vocabulary = replace(learned, letters=recognizer.open_vocabulary.letters)
    recognizer = replace(recognizer, open_vocabulary=vocabulary)
    return run.stages.add(StageResult(WITH_WORDS, recognizer, configured=True))


def is_familiar(
    run: FoldRun, teaching: Round, start: StageResult, drafts: Sequence[Hypothesis]
) -> bool:
    """Return whether the teacher is about as sure of the drafts as of the development speech.

    It is much less sure of music and of other languages.
    """
    usual, found = _usual_confidence(run, teaching, start), _confidence(drafts)
    log.info("the drafts' words have a confidence of %.2f, where %.2f is usual", found, usual)
    if found < LEAST_FAMILIAR * usual:
        log.warning(
            "the untranscribed speech is unlike the transcribed, so what it teaches is kept only "
            "if development speech clearly gains"
        )
    return found >= LEAST_FAMILIAR * usual


def _usual_confidence(run: FoldRun, teaching: Round, start: StageResult) -> float:
    """Return the teacher's mean confidence in the words of the development speech."""
    teacher, development = start.recognizer, run.fold.development
    if not development.utterances:
        return USUAL_CONFIDENCE
    if run.teacher:
        teacher = run.teacher
        corpus = replace(development.corpus, utterances=development.utterances)
        development = teacher.pipeline(corpus)
    return _confidence(teaching.recognize(teacher, development))


def _confidence(hypotheses: Sequence[Hypothesis]) -> float:
    return fmean([x for hypothesis in hypotheses for x in hypothesis.word_confidences] or [0.0])
