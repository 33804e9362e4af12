"""Deciding whether clips that have no speaker names should be grouped into speakers."""

import logging
from collections import Counter
from dataclasses import replace

from sslspeech.data.splits import SpeechSplit, within_minutes
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.recognition import scoring
from sslspeech.recognition.datasets import SpeechSource
from sslspeech.recognition.feature_pipeline import FeaturePipeline
from sslspeech.recognition.setup import RecognizerSetup
from sslspeech.runtime.settings import AUTO

log = logging.getLogger(__name__)

GROUP_SECONDS = 60.0
PILOT_MINUTES = 10.0
FEWEST_CLIPS = 50  # Groups are tried only if this many clips are their speakers' only ones.


def with_best_grouping(
    setup: RecognizerSetup,
    source: SpeechSource,
    split: SpeechSplit,
    lang: Lang,
    pipeline: FeaturePipeline,
) -> FeaturePipeline:
    """Return the pipeline with groups, if they are `auto` and a pilot model clearly gains."""
    uses = Counter(utterance.speaker for utterance in split.train)
    lone_clips = sum(count == 1 for count in uses.values())
    may_choose = setup.config.features.group_seconds == AUTO and bool(split.development)
    if (
        not may_choose
        or lone_clips < max(FEWEST_CLIPS, len(split.train) / 2)
        or split.train[0].is_precomputed
    ):
        return pipeline
    training = within_minutes(split.train, PILOT_MINUTES, setup.recipe.seed)
    corpus = replace(source.corpus, utterances=[*training, *split.development])
    words = {u.id: lang.lexicon.tokenize(u.text or "") for u in training}
    grouped = replace(pipeline, group_seconds=GROUP_SECONDS)
    errors = []
    for candidate in (pipeline, grouped):
        features = candidate(corpus)
        speech = TranscribedSpeech(features.subset(training), words, lang)
        first_stage = next(setup.recipe.stages(speech))
        pilot = setup.recognizer(source, candidate, first_stage.model, lang, list(words.values()))
        errors.append(scoring.recognize(pilot, features.subset(split.development)))
    helps = errors[0].is_clearly_worse_than(errors[1])
    log.info(
        "clips without speakers are %s: a pilot model has %s alone, and %s in groups",
        "grouped" if helps else "not grouped",
        *(scored.describe(pilot.unit) for scored in errors),
    )
    return grouped if helps else pipeline
