"""Cross-validating topic classifiers and their keywords."""

from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean

import numpy as np

from sslspeech.api.topic_classifier import Reading
from sslspeech.errors import InputError, name_some
from sslspeech.evaluation.detection import equal_error_rate
from sslspeech.evaluation.significance import Mean, mean_over_folds
from sslspeech.shelf import Chosen
from sslspeech.training.discovery import Tokens
from sslspeech.units.keywords import Keyword, find, top_keywords
from sslspeech.units.ngram_counts import Counts
from sslspeech.units.topics import TopicOptions, TopicSvms, train_svms

FEW_LABELS, DRAWS, MOST_SCORED = (2, 5, 10), 10, 1000


@dataclass(frozen=True)
class Tokenized:
    """A corpus under one tokenizer: each document's counts, each utterance's path and document."""

    reading: Reading
    documents: Mapping[str, Counts]
    paths: Tokens
    owners: Mapping[str, str]


@dataclass(frozen=True)
class Validation:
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
class Labeled:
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

    def svms(self, tokenized: Tokenized, names: Sequence[str]) -> TopicSvms:
        """Trained on these documents."""
        names = sorted(name for name in names if name in tokenized.documents)
        documents, labels = Chosen(tokenized.documents, names), [self.labels[x] for x in names]
        return train_svms(documents, labels, tokenized.reading.counter, self.options)

    def train(self, tokenized: Tokenized, names: Sequence[str]) -> tuple[TopicSvms, list[Keyword]]:
        """`svms`, with their keywords."""
        labels = {name: self.labels[name] for name in names if name in tokenized.documents}
        svms, counter = self.svms(tokenized, names), tokenized.reading.counter
        spoken = {name: labels[x] for name, x in tokenized.owners.items() if x in labels}
        return svms, top_keywords(svms, counter, tokenized.paths, spoken, self.keywords)

    def cross_validate(self, tokenized: Tokenized) -> Validation:
        """Each topic's documents are dealt evenly to the folds."""
        names = sorted(name for name in self.labels if name in tokenized.documents)
        topics, truth = np.unique([self.labels[name] for name in names], return_inverse=True)
        shuffled, folds = np.random.default_rng(self.seed).permutation(len(names)), truth.copy()
        folds[shuffled[truth[shuffled].argsort(kind="stable")]] = np.arange(len(names)) % self.folds
        scores = np.full(
            (len(names), len(topics)), -1e9
        )  # For a topic that a fold's training lacks.
        in_topic, occurrences = Counter[str](), Counter[str]()
        for fold in np.unique(folds):
            held = [name for name, own in zip(names, folds, strict=True) if own == fold]
            svms, keywords = self.train(tokenized, list(set(names).difference(held)))
            cells = np.ix_(folds == fold, np.searchsorted(topics, svms.topics))
            scores[cells] = svms.scores(Chosen(tokenized.documents, held))
            top, unseen = {x.topic: x.tokens for x in reversed(keywords)}, set(held)
            found = find(
                top.values(),
                {k: x for k, x in tokenized.paths.items() if tokenized.owners[k] in unseen},
            )
            for topic, ngram in top.items():
                occurrences[topic] += len(found[ngram])
                in_topic[topic] += sum(
                    self.labels[tokenized.owners[x.id]] == topic for x in found[ngram]
                )
        return Validation(topics.tolist(), scores, truth, folds, in_topic, occurrences)

    def learning_curve(self, tokenized: Tokenized) -> dict[int, Mean]:
        """Accuracy on the other documents, when only a few of each topic keep their labels.

        Each size that every topic can spare is drawn several times.
        """
        names = sorted(name for name in self.labels if name in tokenized.documents)
        random, curve = np.random.default_rng(self.seed), {}
        smallest = min(Counter(self.labels[name] for name in names).values())

        def accuracy(size: int) -> float:
            seen, kept, held = Counter[str](), list[str](), list[str]()
            for name in random.permutation(names).tolist():
                seen[self.labels[name]] += 1
                (kept if seen[self.labels[name]] <= size else held).append(name)
            svms, held = self.svms(tokenized, kept), held[:MOST_SCORED]
            best = svms.scores(Chosen(tokenized.documents, held)).argmax(1)
            return 100 * fmean(
                svms.topics[i] == self.labels[x] for i, x in zip(best, held, strict=True)
            )

        for size in (size for size in FEW_LABELS if size < smallest):
            with suppress(InputError):  # So few documents may share no n-gram.
                curve[size] = mean_over_folds(accuracy(size) for _ in range(DRAWS))
        return curve
