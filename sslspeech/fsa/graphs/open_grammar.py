"""The grammar of an open vocabulary: it searches for letters and word breaks, then spells words.

1. The search finds letters, under a trigram in which a word's last letter is a token of its own. A
   pause may come only between words.
2. `spelling_out.py` turns the lattice of letters into one of words. After an unknown word, the
   language model starts again from its unigrams.
3. A small LSTM scores each word's spelling too, which mainly mends word breaks.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from sslspeech.data.tokenizer import TAG
from sslspeech.fsa.engines.interface import Beams
from sslspeech.fsa.graphs import compilation, context
from sslspeech.fsa.graphs.grammar import Grammar
from sslspeech.fsa.graphs.phone_graph import Entry, Lang, PhoneGraph
from sslspeech.fsa.lattice.spelling_out import FIRST_WORD, WordScorer, spell_out, spelling_hash
from sslspeech.fsa.lattice.word_lattice import Lattice
from sslspeech.fsa.lm.ngram import END_ID, MIN_SENTENCES, PACKED_ORDER, NgramLM, train_ngram
from sslspeech.fsa.lm.spelling_network import SpellingNetwork, train_spelling_network

WORD_END = " "  # Follows a letter that ends its word. No word holds a space.
SPELLING_ORDER = 7
FEWEST_NETWORK_WORDS = 200
NETWORK_SHARE = 0.5  # Of a word's log-probability. The n-grams give the rest.
RESCORING_MARGIN = 1.0  # Widens the beam for the words that the network may yet prefer.
ACTIVE_SHARE = 0.2  # Of `max_active`. A graph of letters has far fewer states than one of words.


@dataclass(frozen=True, eq=False)
class OpenVocabulary:
    """What a recognizer needs, beside its language model of words, to write any word.

    A letter is a grapheme here: whatever the spelling rules take together.

    Attributes:
        letters: A trigram of running text, in which a word's last letter is a token of its own.
            The search uses it.
        spellings: A longer n-gram of the letters within a word, which scores the lattices. It
            counts each word once, since new words are more like rare words than like common ones.
        spelled_share: The share of a word's probability that `spellings` gives.
        letter_bonus: Added to the acoustic log-likelihood of each letter, against deletions.
        network: A recurrent model of the known words' spellings, which rescores the lattices.
    """

    letters: NgramLM
    spellings: NgramLM
    spelled_share: float = 0.4
    letter_bonus: float = 8.0
    network: SpellingNetwork | None = None

    @classmethod
    def train(
        cls,
        sentences: Sequence[Sequence[str]],
        words: Iterable[str],
        lang: Lang,
        private: Sequence[Sequence[str]] = (),
        min_sentences: int = MIN_SENTENCES,
        drafted: Iterable[str] = (),
        with_network: bool = False,
    ) -> "OpenVocabulary":
        """Train on running text, and on further `words` that may be in no sentence.

        `private` sentences are as for `train_ngram`. So is any of their words that `words` lacks.
        The `drafted` words are a machine's, and only teach the n-gram of spellings.
        """
        listed = {*words, *(word for sentence in sentences for word in sentence)}
        in_sentences = {word for sentence in (*private, *sentences) for word in sentence}
        letters_of = {word: _letters_of(word, lang) for word in sorted(listed | in_sentences)}
        alphabet = {letter for letters in letters_of.values() for letter in letters}
        tokens = [*alphabet, *(letter + WORD_END for letter in alphabet)]

        def in_letters(text: Iterable[Sequence[str]]) -> list[list[str]]:
            lines = ([x for word in line for x in _with_end(letters_of[word])] for line in text)
            return [line for line in lines if line]

        def spellings_of(some_words: Iterable[str]) -> list[tuple[str, ...]]:
            return sorted({tuple(letters_of[word]) for word in some_words} - {()})

        public = [*sentences, *([word] for word in sorted(listed - in_sentences))]
        in_listed_word = [
            place if word in listed else 0
            for sentence in private
            for word in sentence
            for place in range(len(letters_of[word]))
        ]
        train = partial(train_ngram, min_sentences=min_sentences)
        letters = train(
            in_letters(public),
            PACKED_ORDER,
            tokens,
            private=in_letters(private),
            word_places=in_listed_word,
        )
        known = spellings_of(listed)
        guessed = {tuple(_letters_of(word, lang)) for word in drafted} - {()}
        spellings = train(
            sorted({*known, *guessed}), SPELLING_ORDER, private=spellings_of(in_sentences - listed)
        )
        if not with_network or len(known) < FEWEST_NETWORK_WORDS:
            return cls(letters, spellings)
        in_ids = tuple(tuple(spellings.ids[letter] for letter in word) for word in known)
        return cls(letters, spellings, network=train_spelling_network(in_ids, len(spellings.words)))

    def stored(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Return the vocabulary as JSON values and arrays."""
        models = {"letters": self.letters, "spellings": self.spellings}
        settings: dict[str, Any] = {name: lm.words for name, lm in models.items()}
        settings |= {"spelled_share": self.spelled_share, "letter_bonus": self.letter_bonus}
        parts: dict[str, Any] = {**models, "network": self.network}
        arrays = {
            f"{name}.{key}": array
            for name, part in parts.items()
            for key, array in (part.arrays().items() if part else ())
        }
        return settings, arrays

    @classmethod
    def from_stored(
        cls, settings: Mapping[str, Any], arrays: Mapping[str, np.ndarray]
    ) -> "OpenVocabulary":
        """Rebuild what `stored` returned."""

        def part(name: str) -> dict[str, np.ndarray]:
            return {k.partition(".")[2]: x for k, x in arrays.items() if k.startswith(f"{name}.")}

        models = (NgramLM.from_arrays(settings[x], part(x)) for x in ("letters", "spellings"))
        network = SpellingNetwork.from_arrays(part("network")) if part("network") else None
        letters, spellings = models
        return cls(letters, spellings, settings["spelled_share"], settings["letter_bonus"], network)


class OpenGrammar(Grammar):
    """A grammar whose search finds letters, and whose lattices hold the words that they spell.

    Args:
        words: The language model of the known words.
    """

    def __init__(
        self,
        vocabulary: OpenVocabulary,
        words: NgramLM,
        lang: Lang,
        noisy: bool,
        order: int | None = None,
    ) -> None:
        tokens = vocabulary.letters.words[END_ID + 1 :]
        entries = {token: _entries(token, lang, vocabulary.letter_bonus) for token in tokens}
        super().__init__(vocabulary.letters, entries, noisy, order)
        self.vocabulary = vocabulary
        self.words = words
        self.lang = lang

    def search_settings(self, word_bonus: float, beams: Beams) -> tuple[float, Beams]:
        return 0.0, replace(beams, max_active=math.ceil(ACTIVE_SHARE * beams.max_active))

    def word_lattice(self, lattice: Lattice, word_bonus: float, beam: float) -> Lattice:
        if not self.vocabulary.network:
            return spell_out(lattice, self._scorer, word_bonus, beam)
        words = spell_out(lattice, self._scorer, word_bonus, beam + RESCORING_MARGIN)
        scores = np.append(np.zeros(FIRST_WORD), self.network_scores(words.symbols[FIRST_WORD:]))
        mixed = (1 - NETWORK_SHARE) * words.lm + NETWORK_SHARE * scores[words.labels.clip(min=0)]
        return replace(words, lm=np.where(words.labels < FIRST_WORD, words.lm, mixed)).pruned(beam)

    def network_scores(self, words: Sequence[str]) -> np.ndarray:
        """Return the log-probability of each word's spelling under the vocabulary's network."""
        assert self.vocabulary.network is not None
        ids = self.vocabulary.spellings.ids
        spellings = [tuple(ids.get(x, END_ID) for x in _letters_of(w, self.lang)) for w in words]
        return self.vocabulary.network.log_probabilities(spellings)

    def sentence_score(self, tokens: Sequence[str], lm_weight: float, word_bonus: float) -> float:
        letters = [letter for word in tokens for letter in _with_end(_letters_of(word, self.lang))]
        bonus = self.vocabulary.letter_bonus / lm_weight
        return super().sentence_score(letters, lm_weight, bonus)

    def _compiled(self, acceptor: compilation.Acceptor) -> PhoneGraph:
        return super()._compiled(acceptor).with_whole_words()

    @cached_property
    def _scorer(self) -> WordScorer:
        labels = {token: label for label, token in enumerate(self.symbols)}
        known: dict[int, int] = {}
        for word_id, word in enumerate(self.words.words[END_ID + 1 :], END_ID + 1):
            tokens = _with_end(_letters_of(word, self.lang))
            if tokens and all(token in labels for token in tokens):
                known.setdefault(spelling_hash([labels[token] for token in tokens]), word_id)
        hashes = sorted(known)
        spellings = self.vocabulary.spellings
        letters = [token.removesuffix(WORD_END) for token in self.symbols]
        return WordScorer(
            letter_ids=np.array([spellings.ids.get(letter, 0) for letter in letters]),
            ends_word=np.array([token.endswith(WORD_END) for token in self.symbols]),
            spellings=spellings.trie,
            known_hashes=np.array(hashes, np.int64),
            known_ids=np.array([known[key] for key in hashes], np.int64),
            words=self.words.trie,
            spelled_share=self.vocabulary.spelled_share,
        )


def _letters_of(word: str, lang: Lang) -> list[str]:
    """Return the graphemes of a word; none if it is a tag, or if one of them has no phone."""
    if TAG.fullmatch(word) or lang.lexicon.is_unspelled_number(word):
        return []
    graphemes = lang.lexicon.tokenizer.graphemes(word)
    is_sayable = all(lang.stand_ins(phone) for x in graphemes for phone in x.phones)
    return [grapheme.written for grapheme in graphemes] if is_sayable else []


def _with_end(letters: Sequence[str]) -> list[str]:
    return [*letters[:-1], letters[-1] + WORD_END] if letters else []


def _entries(token: str, lang: Lang, bonus: float) -> list[Entry]:
    """Return the two ways to say a letter: at the start of a word, and after another letter."""
    graphemes = lang.lexicon.tokenizer.graphemes(token.removesuffix(WORD_END))
    spelled = [phone for grapheme in graphemes for phone in grapheme.phones]
    phones = [stand_in for phone in spelled for stand_in in lang.stand_ins(phone)]
    symbols = [context.PLACES * lang.phones.index(phone) for phone in phones]
    if not symbols:
        return []
    if token.endswith(WORD_END):
        symbols[-1] += context.END
    return [Entry(tuple(symbols), bonus), Entry((symbols[0] + context.BEGIN, *symbols[1:]), bonus)]
