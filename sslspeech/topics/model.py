"""A trained topic classifier, with the tokenizer that turns speech into units."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch

from sslspeech.data.corpus import Utterance
from sslspeech.data.in_memory import CorpusSource
from sslspeech.data.readers import read_speech
from sslspeech.data.results import ResultList
from sslspeech.fsa.lattice.word_lattice import Lattice
from sslspeech.models import storage
from sslspeech.recognition.model import Recognizer
from sslspeech.runtime.files import PathLike
from sslspeech.runtime.spilling import LazyValues, SpillingDict
from sslspeech.topics.keywords import Keyword
from sslspeech.topics.ngram_counts import Counts, NgramCounter
from sslspeech.topics.svm import TopicSvms

ARRAYS = ("keys", "idf", "weights", "biases")


class TopicScores(NamedTuple):
    """A document's best topic, and each topic's SVM score; above zero speaks for the topic."""

    id: str
    label: str
    scores: dict[str, float]


@dataclass(frozen=True)
class DocumentCounter:
    """The way in which utterances' lattices become the n-gram counts of documents.

    Attributes:
        lattices: Count over the whole lattice, and not only its best path.
        whole_recordings: A document is a recording, rather than one of its utterances.
    """

    counter: NgramCounter
    lattices: bool = True
    whole_recordings: bool = False

    def name_of(self, utterance: Utterance) -> str:
        """Return the id of the document that an utterance belongs to."""
        if self.whole_recordings and utterance.recording:
            return utterance.recording
        return utterance.id

    def counts(self, lattice: Lattice) -> Counts:
        """Return the n-gram counts of one utterance's lattice, or of its best path."""
        if self.lattices:
            return self.counter.of_lattice(lattice)
        return self.counter.of_path(lattice.best_path())

    def documents(self, counted: Iterable[tuple[Utterance, Counts]]) -> Mapping[str, Counts]:
        """Sum utterances' counts by document, and return the sums by the documents' ids."""
        store = SpillingDict[Counts]()
        parts: dict[str, list[str]] = {}
        for utterance, counts in counted:
            store[utterance.id] = counts
            parts.setdefault(self.name_of(utterance), []).append(utterance.id)
        if not self.whole_recordings:
            return store
        return SpillingDict(
            (name, Counts.summed(LazyValues(store, ids))) for name, ids in parts.items()
        )


@dataclass
class TopicClassifier:
    """A classifier of spoken documents by topic, from n-grams of a tokenizer's units.

    `sslspeech.load` returns one for a model from `+experiment=topics`.

    Attributes:
        keywords: Each topic's best n-grams of the tokenizer's units.
    """

    KIND = "topic classifier"

    tokenizer: Recognizer
    counting: DocumentCounter
    svms: TopicSvms
    keywords: Sequence[Keyword] = field(default_factory=list)

    @property
    def labels(self) -> list[str]:
        """The names of the topics, in the order of their scores."""
        return list(self.svms.topics)

    def to(self, device: torch.device | str = "cpu", engine: str = "auto") -> "TopicClassifier":
        """Move the tokenizer to a device, and choose its engine.

        Args:
            device: Where to decode, such as `cpu` or `cuda`.
            engine: `k2`, `builtin` or `auto`, as for `Recognizer.to`.

        Returns:
            This classifier.

        Raises:
            InputError: The engine is unknown, or is `k2` and cannot run on that device.
        """
        self.tokenizer.to(device, engine)
        return self

    def topics(self, path: CorpusSource, **options: Any) -> ResultList[TopicScores]:
        """Score every document of a corpus for each topic.

        A document is an utterance, or a whole recording if the training labels were of recordings.

        Args:
            path: The corpus, as a path or as a list of paths, `AudioUtterance`s or cuts.
            options: How to read the corpus, such as `tier` or `channel`, as for a `Recognizer`.

        Returns:
            Each document's id, best topic and scores, in the corpus's order. The list's `skipped`
            has the reason for each utterance that was left out.

        Raises:
            InputError: The corpus cannot be read, or none of its audio can be used.
        """
        corpus = read_speech(path, **options)
        counting = self.counting
        decoded = self.tokenizer.decode(self.tokenizer.pipeline(corpus))
        documents = counting.documents((u, counting.counts(lattice)) for u, lattice in decoded)
        in_order = dict.fromkeys(map(counting.name_of, corpus.utterances))
        names = [name for name in in_order if name in documents]
        labels = self.labels
        scores = self.svms.scores(LazyValues(documents, names))
        documents_scored = [
            TopicScores(name, labels[row.argmax()], dict(zip(labels, row.tolist(), strict=True)))
            for name, row in zip(names, scores, strict=True)
        ]
        return ResultList(documents_scored, corpus)

    def save(self, path: PathLike) -> None:
        """Write a model folder that `sslspeech.load` and the commands read.

        Args:
            path: The folder. A model that is there is replaced.

        Raises:
            InputError: Something other than a model is at `path`.
        """
        inner = self.tokenizer.stored()
        counting = self.counting
        settings = {
            "tokenizer": inner.settings,
            "symbols": list(counting.counter.symbols),
            "longest": counting.counter.longest,
            "lattices": counting.lattices,
            "whole_recordings": counting.whole_recordings,
            "topics": self.labels,
            "keywords": [[x.topic, list(x.tokens), x.weight] for x in self.keywords],
        }
        tensors = inner.tensors_under("tokenizer")
        tensors |= {key: torch.tensor(getattr(self.svms, key)) for key in ARRAYS}
        stored = storage.StoredModel(self.KIND, settings, tensors, inner.files)
        storage.write_model(Path(path), stored)

    @classmethod
    def from_stored(cls, stored: storage.StoredModel) -> "TopicClassifier":
        """Rebuild a classifier from the stored model that `save` wrote."""
        settings, tensors = stored.settings, stored.tensors
        counter = NgramCounter(settings["symbols"], settings["longest"])
        return cls(
            Recognizer.from_stored(stored.inner("tokenizer")),
            DocumentCounter(counter, settings["lattices"], settings["whole_recordings"]),
            TopicSvms(settings["topics"], *(tensors[key].numpy() for key in ARRAYS)),
            [Keyword(topic, tuple(ngram), weight) for topic, ngram, weight in settings["keywords"]],
        )
