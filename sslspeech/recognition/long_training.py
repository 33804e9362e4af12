"""Cutting long transcribed recordings into utterances that are short enough to train on.

The model that cuts them is trained on the corpus's short utterances. If those are too few, a rough
model first cuts some of the long ones. Neither is kept.
"""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace

from sslspeech.alignment.forced import WHOLE, TrainedAligner, division_of
from sslspeech.alignment.long_recordings import Division
from sslspeech.alignment.rough_model import rough_divisions
from sslspeech.alignment.screening import audible_part, warn_of_mismatches
from sslspeech.alignment.transcript import WrittenText
from sslspeech.data.audio import audio_info
from sslspeech.data.corpus import Segment, Utterance
from sslspeech.errors import InputError
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet
from sslspeech.features.mfcc import MFCC
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.models.acoustic import AcousticModel
from sslspeech.recognition.datasets import SpeechSource
from sslspeech.recognition.hmm_design import HmmDesign
from sslspeech.recognition.recipe import RecognizerRecipe
from sslspeech.recognition.setup import prepare_lang
from sslspeech.runtime.progress import track

log = logging.getLogger(__name__)

LONGEST_PIECE = 10.0  # In seconds.
ENOUGH_SPEECH = 300.0  # With this many seconds of short utterances, no rough model is needed.
MOST_SPEECH = 1800.0  # The cutting model is trained on at most about this many seconds.
DOUBTFUL_SHARE = 0.7  # Of the words; with fewer matched, the cuts themselves may be wrong.


def in_short_utterances(source: SpeechSource, recipe: RecognizerRecipe) -> SpeechSource:
    """Return the source with each long training utterance cut into the pieces that match."""
    corpus = source.corpus
    training = [u for u in corpus.utterances if u.text and u.subset in (None, "train")]
    if not (long := [u for u in training if _is_long(u)]):
        return source
    log.info("cutting %d long recording(s) into utterances", len(long))
    lang = prepare_lang(source, training, quiet=True)
    long_ids = {u.id for u in long}
    features = FeatureSet(audible_part(replace(corpus, utterances=training)), MFCC())
    texts = {u.id: WrittenText(u.text or "", lang.lexicon.tokens(u.text or "")) for u in long}
    whole = features.subset([u for u in long if texts[u.id].words])
    short = features.subset([u for u in training if u.id not in long_ids])

    bootstrap = short.utterances
    if short.seconds < ENOUGH_SPEECH:
        rough = rough_divisions(whole, texts, lang, LONGEST_PIECE)
        cut = (u for u in long if u.id in rough)
        bootstrap = bootstrap + [
            piece for u in cut for piece in _pieces(u, texts[u.id], rough[u.id])
        ]
    if not bootstrap:
        raise InputError(f"no part of the transcripts of {corpus.path} matches its recordings")
    model = _cutting_model(FeatureSet(replace(corpus, utterances=bootstrap), MFCC()), lang, recipe)

    pieces: dict[str, list[Utterance]] = {}
    matched_words = 0
    for u in track(whole.utterances, "Cutting"):
        with corpus.skipping(u.id):
            aligner = TrainedAligner(model)
            division = division_of(aligner, whole, u, texts[u.id], lang, False, LONGEST_PIECE)
            pieces[u.id] = _pieces(u, texts[u.id], division)
            matched_words += sum(piece.last - piece.first for piece in division.pieces)
            mismatches = division.timed_mismatches(texts[u.id], u.start, MFCC().frame_rate)
            warn_of_mismatches(u.recording or u.id, mismatches)
    total_words = sum(len(text.words) for text in texts.values())
    _log_outcome(pieces, matched_words / max(1, total_words))
    usable = (u for u in corpus.utterances if u.id not in corpus.skipped)
    utterances = [piece for u in usable for piece in pieces.get(u.id, [u])]
    return replace(source, corpus=replace(corpus, utterances=utterances))


def _is_long(utterance: Utterance) -> bool:
    try:
        end = 0.0 if utterance.is_precomputed else utterance.end or audio_info(utterance.audio)[1]
    except InputError:  # It is listed when its features are made.
        return False
    return end - utterance.start > WHOLE


def _cutting_model(features: FeatureSet, lang: Lang, recipe: RecognizerRecipe) -> AcousticModel:
    stride = 1 + int(features.seconds / MOST_SPEECH)
    speech = TranscribedSpeech(
        features.subset(features.utterances[::stride]),
        {u.id: lang.lexicon.tokenize(u.text or "") for u in features.utterances},
        lang,
    )
    *_, last = replace(recipe, design=HmmDesign(stages=("mono", "tri"))).stages(speech)
    return last.model


def _pieces(whole: Utterance, text: WrittenText, division: Division) -> list[Utterance]:
    def within(segments: Sequence[Segment], start: float, end: float) -> tuple[Segment, ...]:
        inside = (x for x in segments if start <= (x.start + x.end) / 2 < end)
        return tuple(Segment(x.start - start, x.end - start, x.label) for x in inside)

    pieces = []
    for number, piece in enumerate(division.pieces, 1):
        start, end = (frame / MFCC().frame_rate for frame in piece[:2])
        pieces.append(
            replace(
                whole,
                id=f"{whole.id}, part {number}",
                recording=whole.recording or whole.id,
                start=whole.start + start,
                end=whole.start + end,
                text=text.excerpt(piece.first, piece.last),
                words=within(whole.words, start, end),
                phones=within(whole.phones, start, end),
            )
        )
    return pieces


def _log_outcome(pieces: Mapping[str, Sequence[Utterance]], share: float) -> None:
    count = sum(map(len, pieces.values()))
    log.info("cut into %d utterances, which hold %.0f%% of the words", count, 100 * share)
    if share < DOUBTFUL_SHARE:
        log.warning(
            "only %.0f%% of the long transcripts' words match, so the cuts may be wrong; put each "
            "sentence on a line, or mark the sentences of a few minutes in a TextGrid",
            100 * share,
        )
