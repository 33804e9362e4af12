"""The study that discovers sound units in audio alone."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.errors import InputError
from sslspeech.features.batches import FeatureSet
from sslspeech.features.cutting import in_pieces
from sslspeech.features.encoders.front_end import LOUDNESS_WINDOW
from sslspeech.features.extraction import Precomputed
from sslspeech.features.front_end import CepstralFrontEnd
from sslspeech.features.mfcc import Filterbank
from sslspeech.features.settings import FOR_PHONES, EncoderDefaults
from sslspeech.fsa.engines.choice import choose_engine
from sslspeech.fsa.graphs.context import NOISE
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.recognition import hmm_design
from sslspeech.recognition.datasets import load_partly_transcribed
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.setup import RecognizerSetup, new_pipeline
from sslspeech.training.results import RunResults
from sslspeech.training.trainers import run_trainer
from sslspeech.units.config import UnitsConfig
from sslspeech.units.regime import Tokens, UnitDiscovery, UnitSpeech
from sslspeech.units.report import DiscoveryStep, results_of
from sslspeech.units.segmental import SegmentalTokenizer
from sslspeech.units.trajectories import TERMS

log = logging.getLogger(__name__)

SEGMENTER_BANDS = 14
UNIT_SEGMENTS = 1.2  # A unit's mean length in segments, which is where clean speech settles.
# The names of the first step, by where its labels come from.
SEGMENTAL = "segmental model"
OTHER_RECOGNIZER = "the starting recognizer"


def run(config: UnitsConfig) -> RunResults:
    """Discover units, and score each step against the corpus's phones if it has them."""
    started = time.perf_counter()
    setup = RecognizerSetup.from_config(config)
    setup.log_engine()
    source = load_partly_transcribed(config.data)
    steps: list[DiscoveryStep] = []

    def on_tokens(name: str, tokens: Tokens) -> None:
        steps.append(DiscoveryStep.of(name, tokens, source.corpus, time.perf_counter() - started))
        log.info(steps[-1].describe())

    features, recognizers = discover(config, source.corpus, on_tokens)
    tokenizer = recognizers[max(recognizers)]
    sample = DiscoveryStep.sample(features, source.corpus)
    tokens = {u.id: lattice.best_path() for u, lattice in tokenizer.decode(sample)}
    on_tokens("saved model", tokens)
    return results_of(config.title, source, features, steps, tokens, tokenizer)


def discover(
    config: UnitsConfig,
    corpus: Corpus,
    on_tokens: Callable[[str, Tokens], None],
    defaults: EncoderDefaults = FOR_PHONES,
) -> tuple[FeatureSet, dict[int, Recognizer]]:
    """Discover units in audio alone. Return its features, and a tokenizer by width of context.

    `on_tokens` is given a name and each utterance's tokens, at the start and after each iteration.
    """
    setup = RecognizerSetup.from_config(config)
    recipe = setup.recipe
    settings = config.units
    if recipe.refines:
        raise InputError("units are trained by maximum likelihood: use objective=mle and update=em")
    start = None if config.start is None else setup.load("start")
    corpus = replace(corpus, utterances=[u.unlabeled() for u in corpus.utterances])
    pipeline = new_pipeline(config.features, corpus, recipe.seed, setup.device, defaults)
    whole = pipeline(corpus)
    pipeline = pipeline.fitted(whole)
    features, pieces = in_pieces(whole)

    def on_whole_tokens(name: str, tokens: Tokens) -> None:
        on_tokens(name, {key: _joined(tokens, parts) for key, parts in pieces.items()})

    if start:
        units = start.lang.phones[NOISE + 1 :]
        start_features = start.pipeline(corpus).subset(whole.utterances)
        decoded = start.decoder("phones")(start_features.cut_like(pieces))
        tokens: Tokens = {u.id: lattice.best_path() for u, lattice in decoded}
    else:
        units = [f"u{index:02d}" for index in range(1, settings.count)]
        spectra = whole if defaults.is_slow(config.features) else _spectra(whole)
        spectra = spectra.cut_like(pieces)
        shortest = max(TERMS, recipe.design.states)
        projection = hmm_design.first_projection(features, replace(recipe.design, deltas=1))
        segmental = SegmentalTokenizer(features, spectra, projection, shortest)
        tokens = segmental(units, settings.segment_seconds, setup.device)
    on_whole_tokens(OTHER_RECOGNIZER if start else SEGMENTAL, tokens)

    engine = choose_engine(config.engine, setup.device)
    duration = UNIT_SEGMENTS * settings.segment_seconds if len(setup.decoding.bonuses) > 1 else None
    speech = UnitSpeech(
        pipeline, features, units, setup.decoding.options, engine, setup.device, duration
    )

    def on_iteration(number: int, labels: Tokens) -> None:
        on_whole_tokens(f"iteration {number}", labels)

    module = UnitDiscovery(speech, tokens, recipe, on_iteration)
    run_trainer({**recipe.trainer, "max_epochs": settings.iterations}, module, "units")
    recognizers = module.recognizers(settings.classes, settings.pseudo_words)
    # No unit stands for an IPA phone: even those of a start drift from their names.
    plain = replace(module.for_search(), members={})
    return whole, {
        width: replace(recognizer, members={}, for_search=plain)
        for width, recognizer in recognizers.items()
    }


def _spectra(features: FeatureSet) -> FeatureSet:
    """Return band powers on the same frames. Precomputed features stand for themselves."""
    front_end = features.front_end
    if isinstance(front_end, Precomputed):
        return features
    window = front_end.window if isinstance(front_end, CepstralFrontEnd) else LOUDNESS_WINDOW
    bands = Filterbank(front_end.sample_rate, window, front_end.hop, 1, SEGMENTER_BANDS)
    return FeatureSet(replace(features.corpus, utterances=features.utterances), bands)


def _joined(tokens: Tokens, pieces: Sequence[Utterance]) -> list[Word]:
    """Return the tokens of an utterance's pieces, with times from the start of the first."""
    return [
        token.shifted(piece.start - pieces[0].start)
        for piece in pieces
        for token in tokens[piece.id]
    ]
