"""The paper's benchmarks beside the discovered units: true phones, and supervised tokenizers.

They are rows 7 and 9 to 12 of its Table 3. Its Figure 3 is drawn too.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sslspeech.data.corpus import Utterance
from sslspeech.errors import InputError
from sslspeech.evaluation import plots
from sslspeech.evaluation.report import Figure
from sslspeech.evaluation.significance import Mean
from sslspeech.features.batches import FeatureSet
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.papers.topics.ladder import Ladder
from sslspeech.recognition import division, pipeline
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.setup import RecognizerSetup, prepare_lang
from sslspeech.recognition.stages.run import FoldRun
from sslspeech.runtime.typed_config import (
    Listed,
    Positive,
)
from sslspeech.topics.config import LadderConfig, TopicsConfig
from sslspeech.topics.cross_validation import TokenizedCorpus, TopicLabels
from sslspeech.topics.svm import TopicSvms
from sslspeech.training.results import RunResults

# AN4's speakers each answered these questions. An utterance's id begins with the question's.
AN4_QUESTIONS = {
    "cen1": "last name",
    "cen2": "first name",
    "cen3": "street number",
    "cen4": "street",
    "cen5": "city",
    "cen6": "postal code",
    "cen7": "telephone",
    "cen8": "birthday",
}
TRAINING_SHARES = (1 / 8, 1 / 4, 1 / 2, 1)  # Of each topic's documents, for Figure 3.


@dataclass(frozen=True, kw_only=True)
class BenchmarksStudy(LadderConfig):
    """The keys of `configs/study/topic_benchmarks.yaml`."""

    minutes: Listed[Positive]
    recognizer: Mapping[str, Any]
    basic: Mapping[str, Any]


@dataclass(frozen=True, kw_only=True)
class BenchmarksConfig(TopicsConfig):
    """The config of `topics`, with the supervised tokenizers to train."""

    study: BenchmarksStudy


@dataclass(frozen=True)
class FewerLabels(TopicLabels):
    """Labels of which each fold trains on only a `share` of each topic's."""

    share: float

    def svms(self, tokenized: TokenizedCorpus, names: Sequence[str]) -> TopicSvms:
        sizes, seen, kept = Counter(self.labels[name] for name in names), Counter[str](), []
        for name in np.random.default_rng(self.seed).permutation(sorted(names)).tolist():
            topic = self.labels[name]
            seen[topic] += 1
            if seen[topic] <= math.ceil(self.share * sizes[topic]):
                kept.append(name)
        return super().svms(tokenized, kept)


class Benchmarks(Ladder):
    """A ladder on half of the documents. The transcripts of the other speech train tokenizers."""

    config: BenchmarksConfig

    def __init__(self, config: BenchmarksConfig) -> None:
        super().__init__(config)
        labels, utterances = self.labeled.labels, self.source.corpus.utterances
        documents = [u for u in utterances if u.text and self._document_of(u) in labels]
        if not documents:
            raise InputError(f"{self.source.description} has no transcript of a labeled document")
        classified = self._half_of(documents)
        self.labeled = replace(self.labeled, labels={x: labels[x] for x in sorted(classified)})
        self.classified = [u for u in documents if self._document_of(u) in classified]
        self.for_tokenizers = self._apart_from(self.classified)

    def read_labels(self) -> tuple[dict[str, str], bool]:
        data = self.config.data
        if data.name != "an4" or data.labels:
            return super().read_labels()
        questions = {u.id: u.id.partition("-")[0] for u in self.source.corpus.utterances}
        return {k: AN4_QUESTIONS[x] for k, x in questions.items() if x in AN4_QUESTIONS}, False

    def compare(
        self,
        name: str,
        tokenizer: Recognizer,
        simpler: Mapping[int, Recognizer],
        features: FeatureSet,
    ) -> TokenizedCorpus:
        tokenized = super().compare(name, tokenizer, simpler, features)
        self.eers_by_minutes = self._eers_by_minutes(tokenized, features)
        return tokenized

    def validate_rivals(self) -> None:
        lexicon = prepare_lang(self.source, self.classified).lexicon
        phones = {u.id: lexicon.phones_of(lexicon.tokenize(u.text or "")) for u in self.classified}
        # A transcript has no times, so its phones get their numbers instead.
        tokens = {k: [Word(x, n, n + 1, 1.0) for n, x in enumerate(y)] for k, y in phones.items()}
        self.validate("true phones", self.counted(tokens))
        corpus = replace(self.source.corpus, utterances=self.classified)
        for name, recognizer, lattices in self._supervised():
            self.validate(name, *self.tokenize(recognizer, recognizer.pipeline(corpus), [lattices]))

    def _document_of(self, utterance: Utterance) -> str:
        return (self.whole_recordings and utterance.recording) or utterance.id

    def _half_of(self, utterances: Sequence[Utterance]) -> set[str]:
        """Draw half of the utterances' documents, a speaker's at a time."""
        random = np.random.default_rng(self.config.seed)
        speakers = {self._document_of(u): u.speaker for u in utterances}
        lots = {speaker: random.random() for speaker in sorted(set(speakers.values()))}
        shuffled = random.permutation(sorted(speakers)).tolist()
        return set(sorted(shuffled, key=lambda name: lots[speakers[name]])[: len(shuffled) // 2])

    def _apart_from(self, classified: Sequence[Utterance]) -> list[Utterance]:
        """Return the transcribed speech of other speakers, or else of other documents."""
        transcribed = [replace(u, subset=None) for u in self.source.corpus.utterances if u.text]
        speakers, documents = {u.speaker for u in classified}, self.labeled.labels
        apart = [u for u in transcribed if self._document_of(u) not in documents]
        return [u for u in apart if u.speaker not in speakers] or apart

    def _supervised(self) -> Iterator[tuple[str, Recognizer, bool]]:
        """Yield each supervised tokenizer, with its name and whether its lattices are counted."""
        study = self.config.study
        corpus = replace(self.source.corpus, utterances=self.for_tokenizers)
        systems = [(minutes, True) for minutes in study.minutes[:1]]
        for minutes, is_basic in [*systems, *((minutes, False) for minutes in study.minutes)]:
            data = {"minutes": minutes, "unit": "phones", "test": 0}
            config = self.recognizer_config(
                study.recognizer, study.basic if is_basic else {}, {"data": data}
            )
            setup = RecognizerSetup.from_config(config)
            source = replace(self.source, corpus=replace(corpus), lm=None)
            divided = division.divide(config, setup, source, None, None, config.seed, None)
            trained = pipeline.train_supervised(FoldRun(config, setup, divided, None))
            name = f"supervised on {_minutes_of(divided.fold):.0f} min"
            yield name + ", basic" * is_basic, trained.recognizer, not is_basic

    def _eers_by_minutes(
        self, tokenized: TokenizedCorpus, features: FeatureSet
    ) -> dict[str, dict[float, float]]:
        """Return each topic's EER, by the minutes of that topic which a fold is trained on."""
        labeled, minutes = self.labeled, dict.fromkeys(self.labeled.labels.values(), 0.0)
        for u in self.classified:
            frames = features.lengths.get(u.id, 0)
            topic = labeled.labels[self._document_of(u)]
            minutes[topic] += frames / features.front_end.frame_rate / 60
        curves: dict[str, dict[float, float]] = {}
        for share in TRAINING_SHARES:
            found = FewerLabels(**vars(labeled), share=share).cross_validate(tokenized)
            for topic, eer in zip(found.topics, found.eers, strict=True):
                trained_on = share * minutes[topic] * (1 - 1 / labeled.folds)
                curves.setdefault(topic, {})[round(trained_on, 3)] = eer
        return curves


def _minutes_of(fold: division.Fold) -> float:
    """Return the transcribed minutes, those for development included."""
    return (fold.labeled.seconds + fold.development.seconds) / 60


def run(config: BenchmarksConfig) -> RunResults:
    """Score the ladder and its benchmarks, and plot each topic's EER against its speech."""
    study = Benchmarks(config)
    results = study.run()
    curves = results.metrics["eer_by_training_minutes"] = study.eers_by_minutes
    lines = {topic: {x: Mean(eer) for x, eer in curve.items()} for topic, curve in curves.items()}
    svg = plots.curves({"": lines}, "minutes of the topic in training", "EER (%)")
    caption = "With the saved model's units. Every topic keeps the same share of its documents."
    figure = Figure("EER against a topic's training speech", svg, caption)
    results.report.details = [figure, *results.report.details]
    return results
