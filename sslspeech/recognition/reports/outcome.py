"""Telling a user how good a recognizer is and, if it is of no use, why and what to try."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

from sslspeech.evaluation.scores import MEASURES
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.scoring import ScoredHypotheses

log = logging.getLogger(__name__)

# Percentages from which typing anew is likely to be quicker than correcting.
USELESS_WER = 80  # Of words.
USELESS_CER = 45  # Of characters.
USELESS_PER = 55  # Of phones.
CHANCE_ERRORS = 65  # Percent of letters or phones. Mismatched transcripts score about so many.
GOOD_LETTER_ERRORS = 20
MANY_UNSEEN_WORDS = 15  # Percent.
FEW_MINUTES = 10
MANY_PHONES = 150


class Outcome(NamedTuple):
    """Lines for a run's report, and values for its `metrics.json`."""

    facts: dict[str, str]
    metrics: dict[str, Any]


def outcome_of(
    recognizer: Recognizer, scored: ScoredHypotheses | None, scored_on: str, minutes: float
) -> Outcome:
    """Describe, and log, how a recognizer did on held-out speech.

    Args:
        scored_on: `test` or `development`.
        minutes: The length of the transcribed speech that it was trained on.
    """
    facts: dict[str, str] = {}
    metrics: dict[str, Any] = {}
    if recognizer.unit == "words":
        kind = "open" if recognizer.open_vocabulary else "closed"
        metrics["vocabulary"] = kind
        facts["Vocabulary"] = f"{kind}, with {len(recognizer.known_words):,} known words"
    if recognizer.unit == "words" and scored:
        scores = scored.scores
        unseen = unseen_words(recognizer, scored)
        metrics |= {measure: scores.rate(measure) for measure in MEASURES}
        metrics["unseen_words"] = unseen
        rates = ", ".join(f"{name} {scores.rate(key):.1f}" for key, name in MEASURES.items())
        line = f"{rates}; {unseen:.1f}% of its words are unseen"
        facts[f"On {scored_on} speech"] = line
        log.info("on %s speech: %s", scored_on, line)
    if scored and (diagnosis := diagnose(recognizer, scored, minutes)):
        facts["What went wrong"] = metrics["diagnosis"] = diagnosis
        log.warning("%s", diagnosis)
    return Outcome(facts, metrics)


def unseen_words(recognizer: Recognizer, scored: ScoredHypotheses) -> float | None:
    """Return the percentage of the words said that the language model lacks; None for phones."""
    if recognizer.unit != "words":
        return None
    return replace(scored.scores, known_words=recognizer.known_words).unseen_words


def diagnose(recognizer: Recognizer, scored: ScoredHypotheses, minutes: float) -> str | None:
    """Return the likely causes and their remedies if the errors make the model useless."""
    scores = scored.scores
    if recognizer.unit == "words":
        is_useless = scores.wer >= USELESS_WER or scores.cer >= USELESS_CER
        verdict = f"With WER {scores.wer:.0f} and CER {scores.cer:.0f}"
    else:
        is_useless = scores.wer >= USELESS_PER
        verdict = f"With {scores.wer:.0f} errors in 100 phones"
    if not is_useless:
        return None
    causes = _vocabulary_causes(recognizer, scored) + _acoustic_causes(recognizer, scored, minutes)
    return " ".join([f"{verdict}, this model's drafts may not be worth correcting.", *causes])


def _vocabulary_causes(recognizer: Recognizer, scored: ScoredHypotheses) -> list[str]:
    share = unseen_words(recognizer, scored)
    if share is None or share < MANY_UNSEEN_WORDS:
        return []
    cause = f"{share:.0f}% of the words are not in its training text"
    more_text = "give stories or a word list as data.text"
    if recognizer.open_vocabulary:
        return [f"{cause}, so {more_text}."]
    opening = "set decoding.vocabulary=open"
    if not recognizer.lang.lexicon.spelled:
        opening = f"put spelling rules (data.spelling) in place of the lexicon and {opening}"
    return [f"{cause}, and a closed vocabulary cannot write them: {opening}, or {more_text}."]


def _acoustic_causes(recognizer: Recognizer, scored: ScoredHypotheses, minutes: float) -> list[str]:
    errors = scored.scores.letter_errors if recognizer.unit == "words" else scored.scores.wer
    if errors < GOOD_LETTER_ERRORS:
        return [
            f"It hears {100 - errors:.0f}% of the letters right, so its sounds are not the cause."
        ]
    causes = []
    if errors >= CHANCE_ERRORS:
        causes.append(
            "It hears little better than chance, so the transcripts may not belong to the audio: "
            "check with `sslspeech validate` that the right tier is read, and listen to a few."
        )
    if (phones := len(recognizer.lang.phones) - 2) > MANY_PHONES:
        causes.append(
            f"It has {phones} phones to learn; data.spelling or a lexicon can merge them."
        )
    if not isinstance(recognizer.pipeline.front_end, EncoderFrontEnd):
        causes.append("features=whisper model.network=true usually makes far fewer errors.")
    if minutes < FEW_MINUTES:
        causes.append(f"It was trained on {minutes:.1f} minutes; transcribe {FEW_MINUTES} or more.")
    return causes or [
        "More transcribed speech, from the speakers to be recognized, will help most."
    ]
