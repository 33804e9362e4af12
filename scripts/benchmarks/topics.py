"""The memory of training a topic classifier on 10,000 synthetic documents."""

import resource
import time
from typing import Any

import numpy as np
import torch

from sslspeech.fsa.graphs.arcs import FINAL
from sslspeech.fsa.lattice.word_lattice import Lattice
from sslspeech.runtime.spilling import LazyValues, SpillingDict
from sslspeech.topics.ngram_counts import Counts, NgramCounter
from sslspeech.topics.svm import TopicOptions, train_svms

DOCUMENTS, TOKENS, UNITS, TOPICS, RIVALS = 10_000, 300, 63, 10, 3
WORDS, WORD_LENGTH = 3000, 5


def run(repeats: int, device: torch.device) -> dict[str, Any]:
    """Each document is about half a minute of random words, three of which belong to its topic."""
    random, symbols = np.random.default_rng(0), [str(unit) for unit in range(UNITS + 2)]
    lexicon, counter = random.integers(UNITS, size=(WORDS, WORD_LENGTH)), NgramCounter(symbols, 6)
    sources = np.arange(TOKENS * RIVALS + 1, dtype=np.int32) // RIVALS
    store, started = SpillingDict[Counts](), time.perf_counter()
    for index in range(DOCUMENTS):
        words = random.integers(TOPICS, WORDS, TOKENS // WORD_LENGTH)
        words[random.choice(len(words), 3)] = index % TOPICS
        units = 2 + (lexicon[words].reshape(-1, 1) + np.arange(RIVALS)) % UNITS
        labels = np.append(units, FINAL).astype(np.int32)
        scores = random.normal(0, 1.5, len(labels)) + 3 * (np.arange(len(labels)) % RIVALS == 0)
        lattice = Lattice(
            symbols, sources, sources + 1, labels, scores, 0 * scores, np.arange(TOKENS + 2)
        )
        store[str(index)] = counter.of_lattice(lattice)
    documents = LazyValues(store, store)
    topics = [str(index % TOPICS) for index in range(DOCUMENTS)]
    svms = train_svms(documents, topics, counter, TopicOptions())
    return {
        "seconds": round(time.perf_counter() - started, 1),
        "speedup": {},
        "ngrams_per_document": sum(len(document.keys) for document in documents) // DOCUMENTS,
        "features": len(svms.keys),
        "peak_megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024,
    }
