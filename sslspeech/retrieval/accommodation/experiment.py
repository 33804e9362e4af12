"""The study that fits a recognizer of other languages to untranscribed speech."""

import logging
from collections import Counter
from dataclasses import replace

from sslspeech.data.corpus import Corpus
from sslspeech.data.lexicon import Lexicon
from sslspeech.errors import InputError
from sslspeech.evaluation.report import Report
from sslspeech.features.batches import FeatureSet
from sslspeech.features.cutting import in_pieces
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.fsa.graphs.context import MAX_PHONES, NOISE
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.fsa.lm.ngram import train_ngram
from sslspeech.models.acoustic import AcousticModel
from sslspeech.recognition.datasets import describe_sets, describe_skipped, load_partly_transcribed
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.regimes.self_training import (
    PartlyTranscribed,
    Round,
    SelfTraining,
    Student,
)
from sslspeech.recognition.selection.selector import Selector
from sslspeech.recognition.setup import RecognizerSetup
from sslspeech.retrieval.accommodation.new_units import new_units, with_units
from sslspeech.retrieval.config import AccommodationConfig
from sslspeech.retrieval.surrogates import members_by_name
from sslspeech.training.checkpoints import cached_decoding
from sslspeech.training.results import RunResults
from sslspeech.training.trainers import run_trainer
from sslspeech.units.report import DiscoveryStep, unit_table

log = logging.getLogger(__name__)

CEPSTRAL_UNITS = 6


def run(config: AccommodationConfig) -> RunResults:
    """Accommodate `start`, and report its units as they now sound."""
    setup = RecognizerSetup.from_config(config)
    if config.start is None:
        raise InputError("set start to the recognizer that is to be accommodated")
    start = setup.saved_model("start")
    setup.log_engine()
    source = load_partly_transcribed(config.data)
    features, model = accommodate(config, source.corpus, start)
    added = [x for x in model.lang.phones if x not in start.lang.phones]
    facts = {
        "Data": source.description,
        "Utterances": describe_sets({"in all": features}),
        "New units": ", ".join(added) or "none",
        **describe_skipped(source.corpus),
    }
    table = unit_table(
        _tokens(model, DiscoveryStep.sample(features, source.corpus)), features, None
    )
    metrics = {"accuracy": None, "added": added, "skipped": source.corpus.skipped}
    return RunResults(model, metrics, Report(config.title, facts, [], [table]))


def accommodate(
    config: AccommodationConfig, corpus: Corpus, start: Recognizer
) -> tuple[FeatureSet, Recognizer]:
    """Add units, then adapt to the model's own output, with the start as each round's prior."""
    setup = RecognizerSetup.from_config(config)
    start = start.for_search or start
    rounds, added = config.study.rounds, config.study.added
    if added is None:
        added = 0 if isinstance(start.pipeline.front_end, EncoderFrontEnd) else CEPSTRAL_UNITS
    if len(start.lang.phones) + added > MAX_PHONES:
        raise InputError(f"study.added would bring the model to over {MAX_PHONES} phones")
    plain = AcousticModel(start.acoustic.projection, start.acoustic.unadapted or start.acoustic.hmm)
    decoding = replace(start.decoding, adaptation="none")
    start = replace(start, acoustic=plain, unit="phones", decoding=decoding)
    start.to(setup.device, setup.config.engine)
    whole = start.pipeline(replace(corpus, utterances=[u.unlabeled() for u in corpus.utterances]))
    features = in_pieces(whole)[0]
    model = _extended(start, features, added) if added else start

    def on_round(student: Student) -> Recognizer:
        log.info("round %d of %d", module.current_epoch + 1, rounds)
        return student.recognizer

    recipe = replace(setup.recipe, prior=model.acoustic.hmm)
    training_round = Round(Selector("all"), recipe, "phones", retrain=False)
    module = SelfTraining(model, PartlyTranscribed(features, {}), training_round, on_round)
    run_trainer({**recipe.trainer, "max_epochs": rounds}, module, "accommodation")
    return whole, module.recognizer


def _extended(start: Recognizer, features: FeatureSet, count: int) -> Recognizer:
    """Return `start` with up to `count` more units.

    Each stands for the IPA of the unit that it most replaces.
    """
    acoustic = start.acoustic
    old_phones = start.lang.phones
    tokens = _tokens(start, features)
    added = new_units(
        tokens, features, acoustic.projection, count, count / (count + len(old_phones))
    )
    if not added:
        return start
    names = [f"new{index}" for index in range(len(old_phones), len(old_phones) + len(added))]
    members = dict(
        members_by_name(old_phones[NOISE + 1 :]) if start.members is None else start.members
    )
    sentences = {key: [token.text for token in path] for key, path in tokens.items()}
    replaced = []
    for name, unit in zip(names, added, strict=True):
        old_names = Counter(sentences[key][index] for key, index in unit.places)
        replaced.append(old_names.most_common(1)[0][0])
        members[name] = members.get(replaced[-1], [])
        for key, index in unit.places:
            sentences[key][index] = name
    units = old_phones[NOISE + 1 :] + names
    hmm = with_units(acoustic.hmm, added, [old_phones.index(phone) for phone in replaced])
    shares = [len(unit.places) / sum(map(len, sentences.values())) for unit in added]
    return replace(
        start,
        acoustic=replace(acoustic, hmm=hmm),
        lang=Lang(Lexicon.of_phones(units), old_phones + names),
        lms={"phones": train_ngram(list(sentences.values()), 2, units)},
        loop=start.loop and start.loop.with_phones(len(old_phones), shares),
        members=members,
    )


def _tokens(model: Recognizer, features: FeatureSet) -> dict[str, list[Word]]:
    """Return each utterance's best path, by id. A resumed run finds them in its checkpoints."""
    return cached_decoding(
        model, features, "paths", lambda: {u.id: x.best_path() for u, x in model.decode(features)}
    )
