"""A language model with its lexicon: everything about a search but the acoustics."""

import logging
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache

import numpy as np

from sslspeech.data.tokenizer import SILENCE, TAG
from sslspeech.errors import InputError, name_some
from sslspeech.fsa.engines.interface import Beams
from sslspeech.fsa.graphs import compilation, phone_graph
from sslspeech.fsa.graphs.arcs import FINAL, NO_WORD, SILENCE_WORD, HmmGraph
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.fsa.graphs.expansion import GraphTooLarge, expand
from sslspeech.fsa.graphs.phone_graph import Entry, Lang
from sslspeech.fsa.lattice.word_lattice import Lattice
from sslspeech.fsa.lm.ngram import END_ID, PACKED_ORDER, NgramLM

log = logging.getLogger(__name__)

# With more n-grams than this the search uses bigrams, and its lattices are rescored.
MAX_SEARCHED_NGRAMS = 15_000
MAX_LATTICE_STATES = 2000


class Grammar:
    """The words that can be recognized, how they sound, and how likely their sequences are.

    Args:
        lm: Its words without an entry are never recognized.
        entries: The ways to say each word.
        noisy: Noise, and not only silence, may come between words.
        order: The n-gram order to search with; None chooses by size.
    """

    def __init__(
        self,
        lm: NgramLM,
        entries: Mapping[str, Sequence[Entry]],
        noisy: bool,
        order: int | None = None,
    ) -> None:
        self.lm = lm
        self.is_phonetic = False
        order = order or (PACKED_ORDER if len(lm.keys) <= MAX_SEARCHED_NGRAMS else 2)
        self.order = min(order, lm.order, PACKED_ORDER)
        self.symbols = ["<eps>", SILENCE, *(word for word in lm.words if entries.get(word))]
        pauses = [phone_graph.PAUSE, phone_graph.NOISE] if noisy else [phone_graph.PAUSE]
        self._entries = [[], pauses, *(entries[word] for word in self.symbols[2:])]
        self.graph = lru_cache(maxsize=2)(self._graph)

    @classmethod
    def of_words(cls, lm: NgramLM, lang: Lang, noisy: bool, order: int | None = None) -> "Grammar":
        """Return the grammar of a language model of words, which `lang` pronounces."""
        words = [word for word in lm.words[END_ID + 1 :] if not TAG.fullmatch(word)]
        entries = {word: lang.entries(word) for word in words}
        if not any(entries.values()):
            raise InputError(
                f"the lexicon has none of the language model's words ({name_some(words)})"
            )
        if absent := [word for word in words if not entries[word]]:
            listed = name_some(absent)
            log.info("%d words of the language model cannot be pronounced: %s", len(absent), listed)
        return cls(lm, entries, noisy, order)

    @classmethod
    def of_phones(
        cls, lm: NgramLM, phones: Sequence[str], noisy: bool, order: int | None = None
    ) -> "Grammar":
        """Return the grammar of a language model of phones. Each may take any place in a word."""
        grammar = cls(lm, phone_graph.phone_entries(phones), noisy, order)
        grammar.is_phonetic = True
        return grammar

    def transcript(self, tokens: Sequence[str]) -> list[str]:
        """Return recognized tokens as a `Lang` takes them, with phones marked as such."""
        mark = phone_graph.PHONE_MARK if self.is_phonetic else ""
        return [mark + token for token in tokens]

    def search_settings(self, word_bonus: float, beams: Beams) -> tuple[float, Beams]:
        """Return the bonus that the search gives each of its tokens, and the beams that it uses."""
        return word_bonus, beams

    def word_lattice(self, lattice: Lattice, word_bonus: float, beam: float) -> Lattice:
        """Return the lattice that a user sees, from the one that the search found."""
        return lattice

    def sentence_score(self, tokens: Sequence[str], lm_weight: float, word_bonus: float) -> float:
        """Return what the search adds to a sentence's scaled log-likelihood, its pauses apart."""
        return self.log_probability(tokens) + word_bonus * len(tokens)

    def log_probability(self, tokens: Sequence[str]) -> float:
        """Return a sentence's log-probability under the language model that is searched.

        Case is ignored, and tokens that the grammar lacks are left out.
        """
        known = (self._spellings.get(token.casefold()) for token in tokens)
        return self._search_lm.log_probability([token for token in known if token])

    @cached_property
    def _spellings(self) -> dict[str, str]:
        return {word.casefold(): word for word in self.symbols[2:]}

    @cached_property
    def _search_lm(self) -> NgramLM:
        return self.lm.up_to(self.order)

    def graph_of_lattice(self, lattice: Lattice, tree: ContextTree) -> HmmGraph:
        """Return the graph of a lattice's word sequences with their LM scores, pruned if large."""
        beam = 8.0
        while True:
            finals = np.full(len(lattice.times), -np.inf)
            finals[-1] = 0.0
            sources, targets, labels = lattice.sources, lattice.targets, lattice.labels
            labels = np.where(np.isin(labels, (FINAL, SILENCE_WORD)), NO_WORD, labels)
            words = compilation.Acceptor(sources, targets, labels, lattice.lm, finals)
            try:
                words = compilation.determinized(words, MAX_LATTICE_STATES)
                return expand(self._compiled(words), tree)
            except GraphTooLarge:
                beam /= 2
                if beam < 1e-3:
                    raise
                lattice = lattice.pruned(beam)

    @cached_property
    def _phones(self) -> phone_graph.PhoneGraph:
        ids = {word: index for index, word in enumerate(self.symbols[2:], 2)}
        labels = np.array([ids.get(word, NO_WORD) for word in self.lm.words])
        return self._compiled(compilation.grammar_of(self._search_lm, labels))

    def _compiled(self, acceptor: compilation.Acceptor) -> phone_graph.PhoneGraph:
        return compilation.compile_graph(acceptor, self._entries)

    def _graph(self, tree: ContextTree) -> HmmGraph:
        return expand(self._phones, tree)
