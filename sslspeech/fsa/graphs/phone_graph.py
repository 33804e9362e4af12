"""Graphs of phones: what may be said, before context and HMM states are filled in."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sslspeech.data.lexicon import NEEDS_LEXICON, NOISE_PHONE, SILENCE_PHONE, Lexicon
from sslspeech.data.nearest_letter import nearest_phones
from sslspeech.errors import InputError, name_some
from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.arcs import NO_WORD, SILENCE_WORD

log = logging.getLogger(__name__)

SILENCE_COST = -3.0  # The acoustic log-score for putting a pause between words.
NOISE_COST = -30.0  # The same for a noise.

# The columns of `PhoneGraph.arcs`.
SOURCE = 0
TARGET = 1
SYMBOL = 2  # The phone with its place in the word.
WORD = 3  # The word that the arc ends.
HISTORY = 4  # The language model's state after that word.

# The columns of `PhoneGraph.weights`.
LM = 0  # The language model's log-probability.
COST = 1  # The log-score of the pronunciation or the pause.

PHONE_MARK = " "  # Starts a token that stands for a phone. No word holds a space.


@dataclass(frozen=True, eq=False)
class PhoneGraph:
    """An acceptor of phones without epsilons, which starts at state 0.

    Attributes:
        arcs: [A, 5] int64, sorted by source: source, target, symbol, the word that the arc
            ends (or `NO_WORD`), and the language model's state after that word.
        weights: [A, 2] float64: the LM log-probability, and the cost of the pronunciation.
        finals: [states] LM log-probabilities of ending there, or -inf.
    """

    arcs: np.ndarray
    weights: np.ndarray
    finals: np.ndarray

    @classmethod
    def of_sequence(cls, phones: Sequence[int]) -> "PhoneGraph":
        """Return the graph of just this sequence of phones, in which phone i is word i + 2."""
        steps = np.arange(len(phones))
        symbols = context.PLACES * np.array(phones, np.int64)
        arcs = np.stack([steps, steps + 1, symbols, steps + 2, steps], 1)
        return cls(arcs, np.zeros((len(steps), 2)), np.append(np.full(len(steps), -np.inf), 0))

    @classmethod
    def of_any(cls, count: int) -> "PhoneGraph":
        """Return the graph of any sequence of `count` equally likely phones."""
        phones = np.arange(count)
        zeros = np.zeros(count, np.int64)
        arcs = np.stack([zeros, zeros, context.PLACES * phones, phones + 2, zeros], 1)
        return cls(arcs, np.tile([-math.log(count), 0], (count, 1)), np.zeros(1))

    def with_whole_words(self) -> "PhoneGraph":
        """Return the paths whose phones' places form whole words, with pauses only between them."""
        places = self.arcs[:, SYMBOL] % context.PLACES
        arcs = self.arcs.copy()
        count = len(self.finals)
        # Each state gets a copy, `count` higher, for being there in the middle of a word.
        arcs[np.isin(places, (context.INSIDE, context.END)), SOURCE] += count
        arcs[np.isin(places, (context.INSIDE, context.BEGIN)), TARGET] += count
        order = arcs[:, SOURCE].argsort(kind="stable")
        finals = np.append(self.finals, np.full(count, -np.inf))
        return PhoneGraph(arcs[order], self.weights[order], finals)


class Entry(NamedTuple):
    """One way to say a word: its symbols, and the log-probability of saying it so."""

    symbols: tuple[int, ...]
    cost: float


PAUSE = Entry((context.symbol(context.SILENCE),), SILENCE_COST)
NOISE = Entry((context.symbol(context.NOISE),), NOISE_COST)


def in_any_place(phone: int) -> list[Entry]:
    """Return the ways to say a phone whose place in its word is not known."""
    return [Entry((context.PLACES * phone + place,), 0.0) for place in range(context.PLACES)]


def phone_entries(phones: Sequence[str]) -> dict[str, list[Entry]]:
    """Return each phone but silence and noise as a word that may stand in any place."""
    return {name: in_any_place(phone) for phone, name in enumerate(phones) if phone > context.NOISE}


class Lang:
    """A lexicon over a model's phones.

    Args:
        lexicon: A pronunciation with a phone that the model lacks is left out. If the lexicon
            spells words out by tokenizer 3 or later, the nearest letter stands in for that phone.
        phones: The model's phones, starting with silence and noise.
    """

    def __init__(self, lexicon: Lexicon, phones: Sequence[str]) -> None:
        self.lexicon = lexicon
        self.phones = list(phones)
        self._ids = {phone: index for index, phone in enumerate(phones)}
        self._entries: dict[str, list[Entry]] = {}
        self._falls_back = lexicon.spelled and lexicon.tokenizer.version >= 3
        self._stand_ins: dict[str, tuple[str, ...]] = {phone: (phone,) for phone in phones}

    @classmethod
    def for_training(cls, lexicon: Lexicon, words: set[str]) -> "Lang":
        """Return the `Lang` of only the phones that `words` use, as no others could be trained."""
        used = {phone for word in words for p in lexicon.pronounce(word) for phone in p.phones}
        phones = sorted(used - {SILENCE_PHONE, NOISE_PHONE})
        if not 0 < len(phones) <= context.MAX_PHONES:
            is_a_large_script = lexicon.spelled and phones
            advice = NEEDS_LEXICON if is_a_large_script else "check that the lexicon fits them"
            raise InputError(
                f"the transcripts use {len(phones)} phones ({name_some(phones)}), and a model "
                f"takes 1 to {context.MAX_PHONES}; {advice}"
            )
        return cls(lexicon, [SILENCE_PHONE, NOISE_PHONE, *phones])

    def entries(self, word: str) -> list[Entry]:
        """Return the ways to say `word`; none if it is unknown."""
        if word.startswith(PHONE_MARK):
            return in_any_place(self._ids[word[1:]])
        if word not in self._entries:
            spelling = self.lexicon.find(word) or word
            self._entries[word] = [
                Entry(self._symbols(said), math.log(probability))
                for phones, probability in self.lexicon.pronounce(spelling)
                if (said := self._as_said(phones))
            ]
        return self._entries[word]

    def stand_ins(self, phone: str) -> tuple[str, ...]:
        """Return the model's phones for `phone`: itself, the nearest to its letter, or none."""
        if phone not in self._stand_ins and self._falls_back:
            known = self.phones[context.NOISE + 1 :]
            rules = self.lexicon.tokenizer.sounds
            self._stand_ins[phone] = nearest_phones(phone, known, rules)
        return self._stand_ins.get(phone, ())

    def unseen_letters(self, words: Iterable[str]) -> list[str]:
        """Return the letters of `words` that the model was not trained on, if it spells words."""
        spelled = self.lexicon.phones_of(list(set(words))) if self.lexicon.spelled else []
        return sorted(set(spelled) - self._ids.keys())

    def _as_said(self, phones: Sequence[str]) -> list[str]:
        """Return the model's phones for a pronunciation. A letter that is like none is a noise."""
        stand_ins = [self.stand_ins(phone) for phone in phones]
        is_sayable = any(stand_ins) if self._falls_back else all(stand_ins)
        if not is_sayable:
            return []
        return [phone for nearest in stand_ins for phone in nearest or (NOISE_PHONE,)]

    def _symbols(self, phones: Sequence[str]) -> tuple[int, ...]:
        return tuple(context.symbol(self._ids[x], i, len(phones)) for i, x in enumerate(phones))

    def warn_of_unknown(self, words: Iterable[str]) -> Counter[str]:
        """Count and log the words that cannot be pronounced, and log the letters that are new."""
        counts = Counter(words)
        unknown = Counter({word: count for word, count in counts.items() if not self.entries(word)})
        if letters := self.unseen_letters(counts.keys() - unknown.keys()):
            heard = (f"{x} as {' '.join(self.stand_ins(x)) or 'noise'}" for x in letters)
            log.warning("training never saw some letters, so it takes %s", name_some(heard, 20))
        if unknown:
            listed = name_some((f"{word} ({count})" for word, count in unknown.most_common()), 20)
            log.warning("%d unknown word(s) count as noise: %s", len(unknown), listed)
        return unknown

    def transcript_graph(self, words: Sequence[str]) -> PhoneGraph:
        """Return the graph of `words` with optional pauses.

        Word i has the label i + 2. An unknown word is a noise.
        """
        arcs, costs = [], []
        states = len(words) + 1
        for index in range(len(words) + 1):
            arcs.append((index, index, PAUSE.symbols[0], SILENCE_WORD, index))
            costs.append(PAUSE.cost)
        for index, word in enumerate(words):
            for symbols, cost in self.entries(word) or [NOISE]:
                chain = [index, *range(states, states + len(symbols) - 1)]
                states += len(symbols) - 1
                inner = zip(chain, chain[1:], symbols, strict=False)
                arcs += [(source, target, symbol, NO_WORD, 0) for source, target, symbol in inner]
                arcs.append((chain[-1], index + 1, symbols[-1], index + 2, index + 1))
                costs += [cost] + [0.0] * (len(symbols) - 1)
        table = np.array(arcs, np.int64)
        weights = np.zeros((len(arcs), 2))
        weights[:, COST] = costs
        finals = np.full(states, -np.inf)
        finals[len(words)] = 0
        order = table[:, SOURCE].argsort(kind="stable")
        return PhoneGraph(table[order], weights[order], finals)
