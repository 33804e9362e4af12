"""A linear SVM per topic, over n-gram counts weighted by IDF (Siu and others, section 3.3)."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_matrix

from sslspeech.errors import InputError
from sslspeech.fsa.lattice.factors import lengths_of
from sslspeech.runtime.spilling import LazyValues
from sslspeech.topics.ngram_counts import SHORT, Counts, NgramCounter, count_matrix

GROWN_PER_TOPIC = 200
MAX_FEATURES = 1 << 20
DOCUMENTS_AT_ONCE = 256
SELF_TRAINING_SHARES = (0.25, 0.5, 0.75)


@dataclass(frozen=True)
class TopicOptions:
    """The keys of `configs/topics/svm.yaml` that shape the classifier.

    Attributes:
        idf: `threshold`: a document has an n-gram if its count passes `threshold`. `soft`: it has
            as much of it as its count, up to 1.
        c: The SVM's cost of errors.
        self_training: Learn from the documents without a label too.
    """

    idf: str = "threshold"
    threshold: float = 0.1
    c: float = 1.0
    self_training: bool = False

    def __post_init__(self) -> None:
        if self.idf not in ("threshold", "soft") or not (0 <= self.threshold < 1 and self.c > 0):
            raise InputError(
                "topics needs idf threshold or soft, a threshold below 1, and c above 0"
            )


@dataclass(frozen=True, eq=False)
class TopicSvms:
    """A linear SVM for each topic, over n-gram counts that are weighted by IDF.

    Attributes:
        keys: [F], the n-grams that are features, in rising order; `idf` [F] weights them.
        weights: [topics, F], and `biases` [topics].
    """

    topics: Sequence[str]
    keys: np.ndarray
    idf: np.ndarray
    weights: np.ndarray
    biases: np.ndarray

    def scores(self, documents: Sequence[Counts]) -> np.ndarray:
        """Return [documents, topics]: distances from each SVM's boundary, in units of margin."""
        return np.asarray(_features(documents, self.keys, self.idf) @ self.weights.T + self.biases)


def train_svms(
    documents: Sequence[Counts], labels: Sequence[str], counter: NgramCounter, options: TopicOptions
) -> TopicSvms:
    """Train on short n-grams, extend the highest-weighted by a unit on either side, and retrain.

    That repeats up to the counter's longest (Campbell and Richardson, 2007).
    """
    bits = counter.bits
    topics = sorted(set(labels))
    if len(topics) < 2:
        raise InputError(f"topics need documents of at least two labels, not only {topics}")
    keys, frequencies = _frequencies(documents, options, 1 << bits * SHORT, None, bits)
    if not len(keys):
        raise InputError("no n-gram occurs in two labeled documents; label more of them")
    for length in range(SHORT, counter.longest + 1):
        idf = np.log((1 + len(documents)) / (1 + frequencies)) + 1
        svms = _fit(_features(documents, keys, idf), labels, topics, keys, idf, options.c)
        longest = np.flatnonzero(lengths_of(keys, bits) == length)
        if length == min(counter.longest, 63 // bits) or not len(longest):
            break
        heaviest = np.argsort(-abs(svms.weights[:, longest]), 1, kind="stable")[:, :GROWN_PER_TOPIC]
        seeds = keys[longest[np.unique(heaviest)]]
        more, counted = _frequencies(documents, options, 1 << bits * length, seeds, bits)
        keys, frequencies = np.append(keys, more), np.append(frequencies, counted)
    return svms


def self_trained(
    svms: TopicSvms,
    documents: Mapping[str, Counts],
    labels: Mapping[str, str],
    counter: NgramCounter,
    options: TopicOptions,
) -> TopicSvms:
    """Train again, with a growing share of the documents that have no label.

    Each round takes the clearest of those that the last gave to each topic.
    """
    others = [name for name in documents if name not in labels]
    if not others:
        return svms
    for share in SELF_TRAINING_SHARES:
        scores = svms.scores(LazyValues(documents, others))
        taken = dict(labels)
        margins = np.diff(np.sort(scores, 1)[:, -2:])[:, 0]
        for index, topic in enumerate(svms.topics):
            assigned = np.flatnonzero(scores.argmax(1) == index)
            by_margin = assigned[np.argsort(-margins[assigned], kind="stable")]
            clearest = by_margin[: math.ceil(share * len(assigned))]
            taken |= {others[i]: topic for i in clearest}
        svms = train_svms(LazyValues(documents, taken), list(taken.values()), counter, options)
    return svms


def _frequencies(
    documents: Sequence[Counts],
    options: TopicOptions,
    bound: int,
    seeds: np.ndarray | None,
    bits: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the n-grams that more than one document has, and in how many each is.

    They are those with keys below `bound` or, given `seeds` that long, their extensions.
    """
    total = Counts(np.zeros(0, np.int64), np.zeros(0, np.float32))
    for start in range(0, len(documents), DOCUMENTS_AT_ONCE):
        parts = [total]
        for keys, values in documents[start : start + DOCUMENTS_AT_ONCE]:
            shares = values.clip(max=1) if options.idf == "soft" else values > options.threshold
            prefixes = keys if seeds is None else keys >> bits
            wanted = np.flatnonzero((shares > 0) & (prefixes < bound))
            if seeds is not None:
                ngrams = keys[wanted]
                extends_left = np.isin(ngrams % bound, seeds) & (ngrams >= bound)
                wanted = wanted[np.isin(ngrams >> bits, seeds) | extends_left]
            parts.append(Counts(keys[wanted], shares[wanted]))
        total = Counts.summed(parts)
    kept = np.sort(np.argsort(-total.values, kind="stable")[:MAX_FEATURES])
    kept = kept[total.values[kept] > 1]
    return total.keys[kept], total.values[kept]


def _features(documents: Sequence[Counts], keys: np.ndarray, idf: np.ndarray) -> csr_matrix:
    """Return the documents' IDF-weighted counts, as rows of unit length.

    The square root of the counts keeps one common n-gram from ruling a row.
    """
    matrix = count_matrix(documents, keys)
    for row in range(len(documents)):
        cells = slice(*matrix.indptr[row : row + 2])
        values = np.sqrt(matrix.data[cells]) * idf[matrix.indices[cells]]
        matrix.data[cells] = values / np.linalg.norm(values)
    return matrix


def _fit(
    features: csr_matrix,
    labels: Sequence[str],
    topics: list[str],
    keys: np.ndarray,
    idf: np.ndarray,
    c: float,
) -> TopicSvms:
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.svm import LinearSVC

    targets = [topics.index(label) for label in labels]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        svm = LinearSVC(C=c, dual=True, random_state=0).fit(features, targets)
    signs = np.array([-1.0, 1.0] if len(topics) == 2 else [1.0])  # Two topics share one SVM.
    weights = (signs[:, None] * svm.coef_).astype(np.float32)
    return TopicSvms(topics, keys, idf, weights, signs * svm.intercept_)
