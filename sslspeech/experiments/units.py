"""The study that discovers sound units in audio alone."""

import logging
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from sslspeech.api.recognizer import Recognizer
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.errors import InputError
from sslspeech.estimation import hmm_design
from sslspeech.estimation.long_recordings import in_pieces
from sslspeech.estimation.recipe import number, whole_number
from sslspeech.experiments.feature_settings import FOR_DISCOVERY, new_listener
from sslspeech.experiments.findings import Findings
from sslspeech.experiments.partial_corpus import load_partly_transcribed
from sslspeech.experiments.recognizer_setup import RecognizerSetup
from sslspeech.experiments.units_report import Step, findings_of
from sslspeech.features.batches import FeatureSet
from sslspeech.features.filterbank import Filterbank
from sslspeech.features.front_end import FrontEnd
from sslspeech.fsa.context import MAX_PHONES, NOISE
from sslspeech.fsa.engine import choose_engine
from sslspeech.fsa.lattice import Word
from sslspeech.models.trajectories import TERMS
from sslspeech.training.discovery import Tokens, UnitDiscovery, UnitSpeech
from sslspeech.training.trainers import run_trainer
from sslspeech.units.segmental import SegmentalTokenizer

log = logging.getLogger(__name__)

SEGMENTER_BANDS = 14
UNIT_SEGMENTS = 1.2  # A unit's mean length in segments, which is where clean speech settles.
SEGMENTAL, OTHER_RECOGNIZER = "segmental model", "the starting recognizer"


@dataclass(frozen=True)
class UnitSettings:
    """The `units` group. `count` includes the pause."""

    count: int
    iterations: int
    classes: int
    pseudo_words: int
    segment_seconds: float

    @classmethod
    def of(cls, units: Mapping[str, Any]) -> "UnitSettings":
        """Check them."""
        least = {"count": 3, "iterations": 1, "classes": 1, "pseudo_words": 0}
        whole = {key: whole_number(f"units.{key}", units[key], x) for key, x in least.items()}
        seconds = number("units.segment_seconds", units["segment_seconds"])
        if whole["count"] > MAX_PHONES or not seconds > 0:
            raise InputError(
                f"units.count can be up to {MAX_PHONES}, and segment_seconds must be positive"
            )
        return cls(**whole, segment_seconds=seconds)


def run(config: Mapping[str, Any]) -> Findings:
    """Discover units, and score each step against the corpus's phones if it has them."""
    started, setup = time.perf_counter(), RecognizerSetup.from_config(config)
    UnitSettings.of(config["units"])
    setup.log_engine()
    source, steps = load_partly_transcribed(config["data"]), list[Step]()

    def review(name: str, tokens: Tokens) -> None:
        steps.append(Step.of(name, tokens, source.corpus, time.perf_counter() - started))
        log.info(steps[-1].describe())

    features, recognizers = discover(setup, source.corpus, review)
    tokenizer = recognizers[max(recognizers)]
    sample = Step.sample(features, source.corpus)
    tokens = {u.id: lattice.best_path() for u, lattice in tokenizer.decode(sample)}
    review("saved model", tokens)
    return findings_of(config["title"], source, features, steps, tokens, tokenizer)


def discover(
    setup: RecognizerSetup,
    corpus: Corpus,
    review: Callable[[str, Tokens], None],
) -> tuple[FeatureSet, dict[int, Recognizer]]:
    """The corpus's features, and a tokenizer for each width of context. Only audio is used.

    `review` is given a name and each utterance's tokens, at the start and after each iteration.
    """
    config, learner, settings = setup.config, setup.learner, UnitSettings.of(setup.config["units"])
    if learner.refines:
        raise InputError("units are trained by maximum likelihood: use objective=mle and update=em")
    start = None if config["start"] is None else setup.load("start", "tokenize")
    corpus = replace(corpus, utterances=[u.unlabeled() for u in corpus.utterances])
    listener = new_listener(config["features"], corpus, learner.seed, setup.device, FOR_DISCOVERY)
    whole = listener(corpus)
    listener, (features, pieces) = listener.fitted(whole), in_pieces(whole)

    def review_whole(name: str, tokens: Tokens) -> None:
        review(name, {key: _joined(tokens, own) for key, own in pieces.items()})

    if start:
        units = start.pronouncer.phones[NOISE + 1 :]
        heard = start.listener(corpus).subset(whole.utterances)
        found = start.decoder("phones")(heard.cut_like(pieces))
        tokens: Tokens = {u.id: lattice.best_path() for u, lattice in found}
    else:
        units = [f"u{index:02d}" for index in range(1, settings.count)]
        spectra, shortest = _spectra(whole).cut_like(pieces), max(TERMS, learner.design.states)
        projection = hmm_design.first_projection(features, replace(learner.design, deltas=1))
        segmental = SegmentalTokenizer(features, spectra, projection, shortest)
        tokens = segmental(units, settings.segment_seconds, setup.device)
    review_whole(OTHER_RECOGNIZER if start else SEGMENTAL, tokens)

    engine = choose_engine(config["engine"], setup.device)
    duration = UNIT_SEGMENTS * settings.segment_seconds if len(setup.decoding.bonuses) > 1 else None
    speech = UnitSpeech(
        listener, features, units, setup.decoding.options, engine, setup.device, duration
    )
    module = UnitDiscovery(speech, tokens, learner, lambda n, x: review_whole(f"iteration {n}", x))
    run_trainer({**learner.trainer, "max_epochs": settings.iterations}, module)
    made = module.recognizers(settings.classes, settings.pseudo_words)
    # No unit stands for an IPA phone: even those of a start drift from their names.
    plain = replace(module.for_search(), members={})
    return whole, {width: replace(x, members={}, for_search=plain) for width, x in made.items()}


def _spectra(features: FeatureSet) -> FeatureSet:
    """Band powers on the same frames; other features than cepstra stand for themselves."""
    front_end = features.front_end
    if not isinstance(front_end, FrontEnd):
        return features
    bands = Filterbank(front_end.sample_rate, front_end.window, front_end.hop, 1, SEGMENTER_BANDS)
    return FeatureSet(replace(features.corpus, utterances=features.utterances), bands)


def _joined(tokens: Tokens, pieces: Sequence[Utterance]) -> list[Word]:
    return [x.shifted(piece.start - pieces[0].start) for piece in pieces for x in tokens[piece.id]]
