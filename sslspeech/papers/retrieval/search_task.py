"""A transcribed corpus as a test of search: what is searched, the queries, and an index of it."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sslspeech.alignment.forced import align_features
from sslspeech.data.corpus import Corpus
from sslspeech.data.lexicon import Lexicon
from sslspeech.errors import InputError
from sslspeech.evaluation.error_rates import Errors, aligned_pairs
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.migrations import sampled_signature
from sslspeech.papers.retrieval.collection import Collection, Precision
from sslspeech.papers.retrieval.query_sets import Term, draw_terms
from sslspeech.recognition.model import Recognizer
from sslspeech.retrieval.config import SearchConfig
from sslspeech.retrieval.locations import PieceLocation
from sslspeech.retrieval.model import Index
from sslspeech.retrieval.multilingual.experiment import PhonePool
from sslspeech.retrieval.multilingual.languages import Language, Languages, load_named_or_path
from sslspeech.retrieval.multilingual.subwords import TAG, UNKNOWN
from sslspeech.retrieval.query_input import spoken_query, written_query
from sslspeech.retrieval.search import SearchOptions
from sslspeech.retrieval.shards import Shard
from sslspeech.training.checkpoints import cached_items

log = logging.getLogger(__name__)

LABELING_ROUNDS = 3
ACCURACY_UTTERANCES = 200


@dataclass(frozen=True)
class SearchTask(Collection):
    """A collection that is drawn from transcribed sentences.

    Attributes:
        target: A recognizer trained on other utterances. It times the spoken queries.
        phones: Of each searched utterance, in IPA.
    """

    target: Recognizer
    phones: Mapping[str, Sequence[str]]

    @classmethod
    def of(cls, config: SearchConfig) -> "SearchTask":
        """Return the task of `data.target`, which is divided at random."""
        data = config.data
        study = config.study
        seed = config.seed
        language = Language.of(data.language, data)
        corpus = load_named_or_path(str(data.target), language.name, data)[0]
        ordered = sorted((u for u in corpus.utterances if u.text), key=lambda u: u.id)
        ordered = [ordered[i] for i in np.random.default_rng(seed).permutation(len(ordered))]
        count = min(study.searched, 2 * len(ordered) // 3)
        searched, training = (Languages(replace(corpus, utterances=[])) for _ in range(2))
        searched.add(language, ordered[:count])
        training.add(language, ordered[count:][: study.trained_on])

        pool = PhonePool.of(config, training)
        lexicon = Lexicon(searched.entries)
        names = pool.names("ipa")
        target = pool.train(names)
        lang = Lang(lexicon.renamed(lambda x: names.get(x, UNKNOWN)), target.lang.phones)
        aligned = align_features(
            target.acoustic, target.pipeline(searched.corpus), searched.transcripts, lang
        )
        kept = [u for u in searched.corpus.utterances if u.id in aligned]
        test, development = draw_terms(
            kept, aligned, lexicon, study.least_phones, study.queries, seed
        )
        if len(test) < study.queries:
            log.warning("words for only %d queries occur often enough", len(test))
        phones = {
            u.id: [x.rpartition(TAG)[0] for x in lexicon.phones_of(searched.transcripts[u.id])]
            for u in kept
        }
        unlabeled = replace(corpus, utterances=[u.unlabeled() for u in kept])
        return cls(unlabeled, test, development, target, phones)


def _inputs(recognizer: Recognizer, corpus: Corpus) -> object:
    return ["index", recognizer.stored(), [(u.id, sampled_signature(u)) for u in corpus.utterances]]


class IndexedTask:
    """One recognizer's index of a task. A resumed run finds its shards in the checkpoints."""

    def __init__(self, task: SearchTask, recognizer: Recognizer) -> None:
        def made() -> Iterator[tuple[dict[str, np.ndarray], list[tuple[Any, ...]]]]:
            index = Index(recognizer)
            index.add_corpus(task.searched)
            return ((shard.arrays(), list(map(tuple, places))) for shard, places in index.shards())

        self.task = task
        self.index = Index(recognizer)
        for arrays, entries in cached_items(partial(_inputs, recognizer, task.searched), made):
            self.index.take(Shard.from_arrays(arrays), [PieceLocation(*x) for x in entries])
        self._decoded = {piece.whole.id: piece for piece in self.index.decoder(task.examples)}

    def precision(self, terms: Sequence[Term], spoken: bool, **settings: Any) -> Precision:
        """Return the precision of a search for `terms`, with `settings` as its `SearchOptions`.

        A query in which nothing is recognized finds nothing.
        """
        options = SearchOptions(**settings)

        def search(term: Term) -> list[str]:
            with suppress(InputError):
                decoder = self.index.decoder
                if spoken:
                    query = spoken_query(decoder, self._decoded[term.example.id], options)
                else:
                    query = written_query(decoder, " ".join(term.phones), options)
                return [hit.id for hit in self.index.ranked(term.word, [query], options)]
            return []

        return self.task.precision(terms, search, spoken)

    def accuracy(self) -> float:
        """Return the paper's REC-ACC, labeling a subword by the target phone that it meets most."""
        corpus = self.task.searched
        members = self.index.recognizer.members or {}
        sample = replace(corpus, utterances=corpus.utterances[:ACCURACY_UTTERANCES])
        decoded: dict[str, list[str]] = {}
        for piece in self.index.decoder(sample):
            decoded.setdefault(piece.whole.id, []).extend(piece.lattice.words())
        labels = {name: phones[0] for name, phones in members.items() if phones}
        for _ in range(LABELING_ROUNDS):
            met = Counter[tuple[str, str]]()
            for name, tokens in decoded.items():
                met.update(aligned_pairs(self.task.phones[name], tokens, labels))
            labels = {token: phone for (phone, token), _ in reversed(met.most_common())}
        pairs = (
            (self.task.phones[name], [labels.get(token, token) for token in tokens])
            for name, tokens in decoded.items()
        )
        return 100 - Errors.count(pairs).rate
