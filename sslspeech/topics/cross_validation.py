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

FEW_LABELS, DRAWS, MAX_SCORED = (2, 5, 10), 5, 600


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
        scores: [N, topics], and `truth` [N] each one's topic, and `folds` [N].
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
        return [equal_error_rate(x, self.truth == i) for i, x in enumerate(self.scores.T)]

    @property
    def eer(self) -> float:
        """Their mean."""
        return float(np.mean(self.eers))

    @property
    def correct(self) -> np.ndarray:
        """Which documents score highest for their own topic."""
        return np.asarray(self.scores.argmax(1) == self.truth)

    @property
    def accuracy(self) -> Mean:
        """In percent, over the folds."""
        return mean_over_folds(100 * self.correct[self.folds == x].mean() for x in set(self.folds))

    @property
    def topics_with_keyword(self) -> int:
        """For how many topics the top keyword occurs mostly in that topic."""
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
        """Trained on these documents."""
        names = sorted(name for name in names if name in tokenized.documents)
        documents, labels = LazyValues(tokenized.documents, names), [self.labels[x] for x in names]
        return train_svms(documents, labels, tokenized.counting.counter, self.options)

    def train(
        self, tokenized: TokenizedCorpus, names: Sequence[str]
    ) -> tuple[TopicSvms, list[Keyword]]:
        """`svms`, with their keywords."""
        labels = {name: self.labels[name] for name in names if name in tokenized.documents}
        svms, counter = self.svms(tokenized, names), tokenized.counting.counter
        if self.options.self_training:
            svms = self_trained(svms, tokenized.documents, labels, counter, self.options)
        spoken = {name: labels[x] for name, x in tokenized.owners.items() if x in labels}
        return svms, top_keywords(svms, counter, tokenized.paths, spoken, self.keywords)

    def cross_validate(self, tokenized: TokenizedCorpus) -> TopicValidation:
        """Each topic's documents are dealt evenly to the folds."""
        names = sorted(name for name in self.labels if name in tokenized.documents)
        topics, truth = np.unique([self.labels[name] for name in names], return_inverse=True)
        shuffled, folds = np.random.default_rng(self.seed).permutation(len(names)), truth.copy()
        folds[shuffled[truth[shuffled].argsort(kind="stable")]] = np.arange(len(names)) % self.folds
        # The low score stays for a topic that a fold's training lacks.
        scores = np.full((len(names), len(topics)), -1e9)
        in_topic, occurrences = Counter[str](), Counter[str]()
        for fold in np.unique(folds):
            held = [name for name, own in zip(names, folds, strict=True) if own == fold]
            svms, keywords = self.train(tokenized, list(set(names).difference(held)))
            cells = np.ix_(folds == fold, np.searchsorted(topics, svms.topics))
            scores[cells] = svms.scores(LazyValues(tokenized.documents, held))
            top, unseen = {x.topic: x.tokens for x in reversed(keywords)}, set(held)
            owners = tokenized.owners
            paths = {name: path for name, path in tokenized.paths.items() if owners[name] in unseen}
            found = find_occurrences(top.values(), paths)
            for topic, ngram in top.items():
                occurrences[topic] += len(found[ngram])
                in_topic[topic] += sum(self.labels[owners[x.id]] == topic for x in found[ngram])
        return TopicValidation(topics.tolist(), scores, truth, folds, in_topic, occurrences)

    def learning_curve(self, tokenized: TokenizedCorpus) -> dict[int, list[Mean]]:
        """Accuracy on the other documents, when only a few of each topic keep their labels.

        It is without self-training on those others, and with it. Each size is drawn several times.
        """
        names = sorted(name for name in self.labels if name in tokenized.documents)
        random, curve = np.random.default_rng(self.seed), {}
        smallest = min(Counter(self.labels[name] for name in names).values())

        def accuracies(size: int) -> list[float]:
            seen, kept, held = Counter[str](), list[str](), list[str]()
            for name in random.permutation(names).tolist():
                seen[self.labels[name]] += 1
                (kept if seen[self.labels[name]] <= size else held).append(name)
            svms, held = self.svms(tokenized, kept), held[:MAX_SCORED]
            documents = {name: tokenized.documents[name] for name in kept + held}
            labels, counter = {name: self.labels[name] for name in kept}, tokenized.counting.counter
            truth = [svms.topics.index(self.labels[name]) for name in held]
            return [
                100 * np.mean(x.scores(LazyValues(documents, held)).argmax(1) == truth)
                for x in (svms, self_trained(svms, documents, labels, counter, self.options))
            ]

        for size in (size for size in FEW_LABELS if size < smallest):
            with suppress(InputError):  # So few documents may share no n-gram.
                drawn = np.array([accuracies(size) for _ in range(DRAWS)])
                curve[size] = [mean_over_folds(column) for column in drawn.T.tolist()]
        return curve
