"""Cross-validating topic classifiers and their keywords."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sslspeech.errors import InputError, name_some
from sslspeech.evaluation.detection import equal_error_rate
from sslspeech.evaluation.significance import Mean, mean_over_folds
from sslspeech.runtime.spilling import LazyValues
from sslspeech.topics.keywords import Keyword, top_keywords
from sslspeech.topics.model import DocumentCounter
from sslspeech.topics.ngram_counts import Counts
from sslspeech.topics.svm import TopicOptions, TopicSvms, self_trained, train_svms
from sslspeech.units.occurrences import find_occurrences
from sslspeech.units.regime import Tokens

FEW_LABELS = (2, 5, 10)  # Labeled documents per topic, at the points of the learning curve.
DRAWS = 5  # Random choices of those documents, at each point.
MAX_SCORED = 600  # The most held-out documents that are scored for each choice.


@dataclass(frozen=True)
class TokenizedCorpus:
    """A corpus under one tokenizer: each document's counts, each utterance's path and document."""

    counting: DocumentCounter
    documents: Mapping[str, Counts]
    paths: Tokens
    owners: Mapping[str, str]


@dataclass(frozen=True)
class TopicValidation:
    """Held-out results for N documents.

    Attributes:
        scores: [N, topics], each document's score for each topic.
        truth: [N], the index of each document's topic.
        folds: [N], the fold in which each document was held out.
        in_topic: How many held-out occurrences of each topic's top keyword are in that topic,
            out of `occurrences`. Each fold has its own keyword.
    """

    topics: Sequence[str]
    scores: np.ndarray
    truth: np.ndarray
    folds: np.ndarray
    in_topic: Counter[str]
    occurrences: Counter[str]

    @cached_property
    def eers(self) -> list[float]:
        """Each topic's equal error rate, with the folds' scores pooled."""
        return [
            equal_error_rate(column, self.truth == topic)
            for topic, column in enumerate(self.scores.T)
        ]

    @property
    def eer(self) -> float:
        """The mean of the topics' equal error rates."""
        return float(np.mean(self.eers))

    @property
    def correct(self) -> np.ndarray:
        """A mask [N] of the documents that score highest for their own topic."""
        return np.asarray(self.scores.argmax(1) == self.truth)

    @property
    def accuracy(self) -> Mean:
        """The percentage of documents that are classified correctly, as a mean over the folds."""
        return mean_over_folds(
            100 * self.correct[self.folds == fold].mean() for fold in set(self.folds)
        )

    @property
    def topics_with_keyword(self) -> int:
        """The number of topics whose top keyword occurs mostly in that topic."""
        return sum(2 * self.in_topic[topic] > self.occurrences[topic] for topic in self.topics)


@dataclass(frozen=True)
class TopicLabels:
    """Documents' labels, and how to train and validate on them."""

    labels: Mapping[str, str]
    folds: int
    seed: int
    options: TopicOptions
    keywords: int

    def __post_init__(self) -> None:
        sizes = Counter(self.labels.values())
        if sum(size > 1 for size in sizes.values()) < 2:
            listed = name_some(f"{topic} ({size})" for topic, size in sizes.items())
            raise InputError(f"topics need two labels with two documents each; these have {listed}")

    def svms(self, tokenized: TokenizedCorpus, names: Sequence[str]) -> TopicSvms:
        """Train an SVM for each topic on the documents with these `names`."""
        names = sorted(name for name in names if name in tokenized.documents)
        documents = LazyValues(tokenized.documents, names)
        labels = [self.labels[name] for name in names]
        return train_svms(documents, labels, tokenized.counting.counter, self.options)

    def train(
        self, tokenized: TokenizedCorpus, names: Sequence[str]
    ) -> tuple[TopicSvms, list[Keyword]]:
        """Return SVMs trained on these documents, and self-trained if asked, with keywords."""
        labels = {name: self.labels[name] for name in names if name in tokenized.documents}
        svms = self.svms(tokenized, names)
        counter = tokenized.counting.counter
        if self.options.self_training:
            svms = self_trained(svms, tokenized.documents, labels, counter, self.options)
        utterance_labels = {
            name: labels[document]
            for name, document in tokenized.owners.items()
            if document in labels
        }
        return svms, top_keywords(svms, counter, tokenized.paths, utterance_labels, self.keywords)

    def cross_validate(self, tokenized: TokenizedCorpus) -> TopicValidation:
        """Cross-validate the SVMs and keywords, dealing each topic's documents evenly to folds."""
        names = sorted(name for name in self.labels if name in tokenized.documents)
        topics, truth = np.unique([self.labels[name] for name in names], return_inverse=True)
        shuffled = np.random.default_rng(self.seed).permutation(len(names))
        by_topic = shuffled[truth[shuffled].argsort(kind="stable")]
        folds = truth.copy()
        folds[by_topic] = np.arange(len(names)) % self.folds
        # The low score stays for a topic that a fold's training lacks.
        scores = np.full((len(names), len(topics)), -1e9)
        in_topic, occurrences = Counter[str](), Counter[str]()
        for fold in np.unique(folds):
            held = [name for name, its_fold in zip(names, folds, strict=True) if its_fold == fold]
            svms, keywords = self.train(tokenized, list(set(names).difference(held)))
            cells = np.ix_(folds == fold, np.searchsorted(topics, svms.topics))
            scores[cells] = svms.scores(LazyValues(tokenized.documents, held))
            # A topic's best keyword comes first, so in reverse it is written last.
            top = {keyword.topic: keyword.tokens for keyword in reversed(keywords)}
            unseen = set(held)
            owners = tokenized.owners
            paths = {name: path for name, path in tokenized.paths.items() if owners[name] in unseen}
            places = find_occurrences(top.values(), paths)
            for topic, ngram in top.items():
                occurrences[topic] += len(places[ngram])
                in_topic[topic] += sum(self.labels[owners[x.id]] == topic for x in places[ngram])
        return TopicValidation(topics.tolist(), scores, truth, folds, in_topic, occurrences)

    def learning_curve(self, tokenized: TokenizedCorpus) -> dict[int, list[Mean]]:
        """Return the accuracy on the other documents, when only a few of each topic keep labels.

        For each number of labels, it is given without self-training on those others, and with it.
        Each number is drawn several times.
        """
        names = sorted(name for name in self.labels if name in tokenized.documents)
        random = np.random.default_rng(self.seed)
        curve = {}
        smallest = min(Counter(self.labels[name] for name in names).values())

        def accuracies(size: int) -> list[float]:
            seen = Counter[str]()
            kept: list[str] = []
            held: list[str] = []
            for name in random.permutation(names).tolist():
                seen[self.labels[name]] += 1
                if seen[self.labels[name]] <= size:
                    kept.append(name)
                else:
                    held.append(name)
            svms = self.svms(tokenized, kept)
            held = held[:MAX_SCORED]
            documents = {name: tokenized.documents[name] for name in kept + held}
            labels = {name: self.labels[name] for name in kept}
            counter = tokenized.counting.counter
            truth = [svms.topics.index(self.labels[name]) for name in held]
            return [
                100 * np.mean(model.scores(LazyValues(documents, held)).argmax(1) == truth)
                for model in (svms, self_trained(svms, documents, labels, counter, self.options))
            ]

        for size in FEW_LABELS:
            if size >= smallest:
                continue
            with suppress(InputError):  # So few documents may share no n-gram.
                drawn = np.array([accuracies(size) for _ in range(DRAWS)])
                curve[size] = [mean_over_folds(column) for column in drawn.T.tolist()]
        return curve
