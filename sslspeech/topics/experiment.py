"""The study that classifies topics from unit n-grams, and finds their keywords."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from sslspeech.data.corpus import Corpus, Segment
from sslspeech.data.formats.document_labels import read_document_labels
from sslspeech.errors import InputError
from sslspeech.features.batches import FeatureSet
from sslspeech.features.settings import FOR_TOPICS
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.recognition.config import SpeechData
from sslspeech.recognition.datasets import load_partly_transcribed
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.setup import RecognizerSetup
from sslspeech.runtime.spilling import SpillingDict
from sslspeech.topics.config import TopicsConfig
from sslspeech.topics.cross_validation import TokenizedCorpus, TopicLabels, TopicValidation
from sslspeech.topics.model import DocumentCounter, TopicClassifier
from sslspeech.topics.ngram_counts import Counts, NgramCounter
from sslspeech.topics.report import add_learning_curve, results_of
from sslspeech.training.checkpoints import cached_items
from sslspeech.training.results import RunResults
from sslspeech.units.experiment import discover
from sslspeech.units.regime import Tokens

log = logging.getLogger(__name__)

COFFEE_LABELS = "data/label/label.json"


class TopicStudy:
    """A corpus with its labels, and the systems that have been cross-validated on it."""

    def __init__(self, config: TopicsConfig) -> None:
        self.config = config
        self.setup = RecognizerSetup.from_config(config)
        self.longest = config.topics.longest
        self.setup.log_engine()
        self.source = load_partly_transcribed(config.data)
        labels, self.whole_recordings = self.read_labels()
        self.labeled = TopicLabels(
            labels, config.data.folds, config.seed, config.topics.options(), config.topics.keywords
        )
        self.systems: dict[str, TopicValidation] = {}

    def run(self) -> RunResults:
        """Cross-validate the configured system, then train it on all the labels."""
        config = self.config
        corpus = self.source.corpus
        aligner = None if config.aligner is None else self.setup.load("aligner")
        if config.tokenizer is None:
            features, tokenizers = discover(config, corpus, self.on_tokens, FOR_TOPICS)
        else:
            saved = self.setup.saved_model("tokenizer")
            features = saved.pipeline(corpus)
            tokenizers = {0: saved}
        # N-grams are counted over a fixed table of tokens, which only a closed vocabulary has.
        tokenizer = replace(tokenizers.pop(max(tokenizers)), open_vocabulary=None)
        tokenizer = replace(tokenizer, unit=config.topics.unit)
        name = "lattice counts" if config.topics.counts == "lattice" else "best path"
        tokenized = self.compare(name, tokenizer, tokenizers, features)

        svms, keywords = self.labeled.train(tokenized, list(self.labeled.labels))
        model = TopicClassifier(tokenizer, tokenized.counting, svms, keywords)
        words = _timed_words(corpus, aligner)
        results = results_of(
            config.title, self.source, features, self.systems, name, tokenized, model, words
        )
        # There is no test set, so a sweep can only go by the cross-validation.
        results.metrics["development_error"] = 100 - self.systems[name].accuracy.value
        add_learning_curve(results, self.labeled.learning_curve(tokenized))
        return results

    def read_labels(self) -> tuple[dict[str, str], bool]:
        """Return each document's label, and whether the documents are whole recordings."""
        return _labels_of(self.source.corpus, self.config.data)

    def on_tokens(self, step: str, tokens: Tokens) -> None:
        """Log a step of unit discovery. It is called after each, with that step's tokens."""
        log.info("units: %s", step)

    def compare(
        self,
        name: str,
        tokenizer: Recognizer,
        simpler: Mapping[int, Recognizer],
        features: FeatureSet,
    ) -> TokenizedCorpus:
        """Cross-validate `tokenizer` as the system `name`, and return the corpus in its tokens.

        `simpler` has the tokenizers with less context, by their width of context.
        """
        (tokenized,) = self.tokenize(tokenizer, features, [name == "lattice counts"])
        self.validate(name, tokenized)
        return tokenized

    def tokenize(
        self, recognizer: Recognizer, features: FeatureSet, lattices: list[bool]
    ) -> list[TokenizedCorpus]:
        """Decode the speech once, and return a tokenized corpus for each flag in `lattices`.

        A true flag counts n-grams over the whole lattice, and a false one over its best path.
        """
        counter = NgramCounter(recognizer.decoder().grammar.symbols, self.longest)
        countings = [DocumentCounter(counter, flag, self.whole_recordings) for flag in lattices]

        def decode() -> Iterator[tuple[str, list[Word], list[Counts]]]:
            for utterance, lattice in recognizer.decode(features):
                yield utterance.id, lattice.best_path(), [x.counts(lattice) for x in countings]

        def inputs() -> object:
            return ["n-grams", recognizer.stored(), features.signature(), self.longest, lattices]

        paths = {}
        counted = SpillingDict[list[Counts]]()
        for name, path, counts in cached_items(inputs, decode):
            paths[name] = path
            counted[name] = counts
        owners = {u.id: countings[0].name_of(u) for u in features.utterances}
        corpora = []
        for index, counting in enumerate(countings):
            documents = counting.documents((u, counted[u.id][index]) for u in features.utterances)
            corpora.append(TokenizedCorpus(counting, documents, paths, owners))
        return corpora

    def validate(self, name: str, tokenized: TokenizedCorpus) -> None:
        """Cross-validate a tokenized corpus, and keep the result as the report's row `name`."""
        result = self.labeled.cross_validate(tokenized)
        self.systems[name] = result
        log.info("%s: EER %.1f%%, accuracy %.1f%%", name, result.eer, result.accuracy.value)


def run(config: TopicsConfig) -> RunResults:
    """Train and score a topic classifier."""
    return TopicStudy(config).run()


def _labels_of(corpus: Corpus, data: SpeechData) -> tuple[dict[str, str], bool]:
    path = data.labels
    slot = data.slot if path is None or path.suffix == ".json" else None
    if path is None and not slot:
        if labels := {u.id: u.label for u in corpus.utterances if u.label}:
            return labels, False
        raise InputError(f"{corpus.path} has no labels; give a table `id,label` as data.labels")
    places = (folder / COFFEE_LABELS for folder in (corpus.path, *corpus.path.parents))
    path = path or next(filter(Path.exists, places), corpus.path / COFFEE_LABELS)
    ids = {u.id for u in corpus.utterances}
    recordings = {u.recording for u in corpus.utterances if u.recording}
    labels = read_document_labels(path, ids | recordings, data.encoding, slot)
    return labels, not labels.keys() <= ids


def _timed_words(corpus: Corpus, aligner: Recognizer | None) -> dict[str, list[Segment]]:
    """Return the corpus's own word times, or else those that the aligner finds for its text."""
    words = {u.id: list(u.words) for u in corpus.utterances if u.words}
    untimed = {u.id: u for u in corpus.utterances if u.text and not u.words}
    if aligner and untimed:
        features = aligner.pipeline(replace(corpus, utterances=list(untimed.values())))
        for name, aligned in aligner.align_features(features).items():
            start = untimed[name].start
            words[name] = [Segment(x.start - start, x.end - start, x.text) for x in aligned.words]
    return words
