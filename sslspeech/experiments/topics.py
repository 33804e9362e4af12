"""The study that classifies topics from unit n-grams, and finds their keywords."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from sslspeech.api.recognizer import UNITS, Recognizer
from sslspeech.api.topic_classifier import Reading, TopicClassifier
from sslspeech.data.corpus import Corpus, Segment
from sslspeech.data.document_labels import read_document_labels
from sslspeech.errors import InputError
from sslspeech.estimation.recipe import number, whole_number
from sslspeech.experiments import recognition, units
from sslspeech.experiments.findings import Findings
from sslspeech.experiments.partial_corpus import load_partly_transcribed
from sslspeech.experiments.recognizer_setup import RecognizerSetup
from sslspeech.experiments.topic_validation import Labeled, Tokenized, Validation
from sslspeech.experiments.topics_report import add_learning_curve, findings_of
from sslspeech.features.batches import FeatureSet
from sslspeech.shelf import Shelf
from sslspeech.training.discovery import Tokens
from sslspeech.units.ngram_counts import SHORT, Counts, NgramCounter
from sslspeech.units.topics import TopicOptions

log = logging.getLogger(__name__)

CONTEXT_ROWS = {3: "SCTM and trigram", 5: "context rescoring"}
COFFEE_LABELS = "data/label/label.json"


def run(config: Mapping[str, Any]) -> Findings:
    """Cross-validate the configured system, and the paper's ladder if asked; then train on all."""
    return TopicStudy(config).run()


class TopicStudy:
    """A corpus with its labels, and the systems that have been cross-validated on it."""

    def __init__(self, config: Mapping[str, Any]) -> None:
        self.config, self.setup, topics = (
            config,
            RecognizerSetup.from_config(config),
            config["topics"],
        )
        options = TopicOptions(
            topics["idf"], *(number(f"topics.{x}", topics[x]) for x in ("threshold", "c"))
        )
        self.longest = whole_number("topics.longest", topics["longest"], SHORT)
        keywords = whole_number("topics.keywords", topics["keywords"])
        folds = whole_number("data.folds", config["data"]["folds"], 2)
        if topics["counts"] not in ("lattice", "best") or topics["unit"] not in UNITS:
            raise InputError(
                "topics.counts must be lattice or best, and topics.unit phones or words"
            )
        self.setup.log_engine()
        self.source = load_partly_transcribed(config["data"])
        labels, self.whole_recordings = _labels_of(self.source.corpus, config["data"])
        self.labeled = Labeled(labels, folds, self.setup.learner.seed, options, keywords)
        self.ladder: dict[str, Validation] = {}

    def run(self) -> Findings:
        """Everything."""
        config, corpus, climbing = self.config, self.source.corpus, self.config["study"]["ladder"]
        aligner = None if config["aligner"] is None else self.setup.load("aligner", "align")
        if config["tokenizer"] is None:
            features, recognizers = units.discover(self.setup, corpus, self._review)
            *simpler, (_, tokenizer) = recognizers.items()
            for width, recognizer in simpler if climbing else ():
                if width in CONTEXT_ROWS:
                    self._validate(
                        CONTEXT_ROWS[width], *self._tokenize(recognizer, features, [False])
                    )
        else:
            tokenizer = self.setup.saved_model("tokenizer", "tokenize")
            features = tokenizer.listener(corpus)
        tokenizer, lattices = (
            replace(tokenizer, unit=config["topics"]["unit"]),
            config["topics"]["counts"] == "lattice",
        )
        *best_path, tokenized = self._tokenize(
            tokenizer, features, [False] * (climbing and lattices) + [lattices]
        )
        for other in best_path:
            self._validate(CONTEXT_ROWS[5] if tokenizer.acoustic.rescorer else "best path", other)
        name = "lattice counts" if lattices else "best path"
        self._validate(name, tokenized)
        for row, recognizer in self._rivals() if climbing else ():
            self._validate(row, *self._tokenize(recognizer, recognizer.listener(corpus), [True]))

        svms, keywords = self.labeled.train(tokenized, list(self.labeled.labels))
        model = TopicClassifier(tokenizer, tokenized.reading, svms, keywords)
        words = _timed_words(corpus, aligner)
        findings = findings_of(
            config["title"], self.source, features, self.ladder, name, tokenized, model, words
        )
        add_learning_curve(findings, self.labeled.learning_curve(tokenized))
        return findings

    def _review(self, name: str, tokens: Tokens) -> None:
        log.info("units: %s", name)
        if self.config["study"]["ladder"] and name in (
            units.SEGMENTAL,
            "iteration 1",
            f"iteration {self.config['units']['iterations']}",
        ):
            symbols = ["", "", *sorted({x.text for own in tokens.values() for x in own})]
            reading = Reading(NgramCounter(symbols, self.longest), False, self.whole_recordings)
            heard = [u for u in self.source.corpus.utterances if u.id in tokens]
            documents = reading.documents((u, reading.counter.of_path(tokens[u.id])) for u in heard)
            self._validate(
                name,
                Tokenized(reading, documents, tokens, {u.id: reading.name_of(u) for u in heard}),
            )

    def _tokenize(
        self, recognizer: Recognizer, features: FeatureSet, lattices: list[bool]
    ) -> list[Tokenized]:
        """Decode once, and count in each of these ways."""
        counter = NgramCounter(recognizer.decoder().grammar.symbols, self.longest)
        readings = [Reading(counter, x, self.whole_recordings) for x in lattices]
        paths, counted = {}, Shelf[list[Counts]]()
        for utterance, lattice in recognizer.decode(features):
            paths[utterance.id] = lattice.best_path()
            counted[utterance.id] = [reading.counts(lattice) for reading in readings]
        heard = features.utterances
        owners = {u.id: readings[0].name_of(u) for u in heard}
        return [
            Tokenized(x, x.documents((u, counted[u.id][i]) for u in heard), paths, owners)
            for i, x in enumerate(readings)
        ]

    def _validate(self, name: str, tokenized: Tokenized) -> None:
        self.ladder[name] = found = self.labeled.cross_validate(tokenized)
        log.info("%s: EER %.1f%%, accuracy %.1f%%", name, found.eer, found.accuracy.value)

    def _rivals(self) -> Iterator[tuple[str, Recognizer]]:
        """The ladder's last rows, each with lattice counts."""
        config, plain = self.config, {"vtln": False, "group_seconds": 0}
        if config["tokenizer"] is None:
            changes = {"features": plain, "decoding": {"adaptation": "none"}}
            changes["model"] = {"stages": [x for x in config["model"]["stages"] if x != "sat"]}
            setup = RecognizerSetup.from_config(_changed(config, changes))
            recognizers = units.discover(setup, self.source.corpus, lambda *_: None)[1]
            yield "no adaptation", recognizers[max(recognizers)]
        if changes := config["study"]["supervised"]:
            model: Any = recognition.run(_changed(config, changes)).model
            yield "mismatched supervised recognizer", replace(model, unit="phones")


def _changed(config: Mapping[str, Any], changes: Mapping[str, Any]) -> Any:
    return OmegaConf.to_container(OmegaConf.merge(dict(config), dict(changes)))


def _labels_of(corpus: Corpus, data: Mapping[str, Any]) -> tuple[dict[str, str], bool]:
    """Each document's label, and whether the documents are whole recordings."""
    path = None if data["labels"] is None else Path(str(data["labels"])).expanduser()
    slot = data.get("slot") if path is None or path.suffix == ".json" else None
    if path is None and not slot:
        if labels := {u.id: u.label for u in corpus.utterances if u.label}:
            return labels, False
        raise InputError(f"{corpus.path} has no labels; give a table `id,label` as data.labels")
    places = (folder / COFFEE_LABELS for folder in (corpus.path, *corpus.path.parents))
    path = path or next(filter(Path.exists, places), corpus.path / COFFEE_LABELS)
    ids = {u.id for u in corpus.utterances}
    recordings = {u.recording for u in corpus.utterances if u.recording}
    labels = read_document_labels(path, ids | recordings, data["encoding"], slot)
    return labels, not labels.keys() <= ids


def _timed_words(corpus: Corpus, aligner: Recognizer | None) -> dict[str, list[Segment]]:
    """The corpus's own word times, or else those that the aligner finds for its transcripts."""
    words = {u.id: list(u.words) for u in corpus.utterances if u.words}
    untimed = {u.id: u for u in corpus.utterances if u.text and not u.words}
    if aligner and untimed:
        features = aligner.listener(replace(corpus, utterances=list(untimed.values())))
        for name, aligned in aligner.align_features(features).items():
            start = untimed[name].start
            words[name] = [Segment(x.start - start, x.end - start, x.text) for x in aligned.words]
    return words
