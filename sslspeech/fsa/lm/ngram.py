"""Back-off n-gram language models up to trigrams."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sslspeech.errors import InputError

MAX_ORDER = 3
START, END = "<s>", "</s>"
START_ID, END_ID = 1, 2
BITS = 21  # Per word. An n-gram is one integer, with its last word in the lowest bits.
MASK = (1 << BITS) - 1
IMPOSSIBLE = -99 * np.log(10)  # ARPA's stand-in for the log of zero.


@dataclass(frozen=True, eq=False)
class NgramLM:
    """All n-grams in one sorted table, in natural logs.

    Attributes:
        words: By id: an unused one, `<s>`, `</s>`, then the vocabulary.
        keys: Packed word ids, rising, so that unigrams come first.
        log_probs: Of each n-gram's last word given the others.
        backoffs: Of each n-gram as a history.
    """

    words: Sequence[str]
    keys: np.ndarray
    log_probs: np.ndarray
    backoffs: np.ndarray

    @cached_property
    def ids(self) -> dict[str, int]:
        """Each word's id."""
        return {word: index for index, word in enumerate(self.words)}

    @property
    def orders(self) -> np.ndarray:
        """The length of each n-gram."""
        return 1 + (self.keys > MASK) + (self.keys >> BITS > MASK)

    @property
    def order(self) -> int:
        """The length of the longest n-gram."""
        return int(self.orders[-1])

    def up_to(self, order: int) -> "NgramLM":
        """The model without its longer n-grams."""
        kept, orders = self.orders <= order, self.orders
        backoffs = np.where(orders < order, self.backoffs, 0.0)
        return NgramLM(self.words, self.keys[kept], self.log_probs[kept], backoffs[kept])

    def find(self, keys: np.ndarray) -> np.ndarray:
        """The index of each n-gram, or -1."""
        index = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[index] == keys, index, -1)

    def score(self, keys: np.ndarray) -> np.ndarray:
        """log P(last word | the others) for packed n-grams of up to three words."""
        total, open_ = np.zeros(len(keys)), np.ones(len(keys), bool)
        for length in range(MAX_ORDER, 0, -1):
            suffix = keys & (1 << BITS * length) - 1
            trying = open_ & (suffix >> BITS * (length - 1) > 0)
            found, history = self.find(suffix), self.find(suffix >> BITS)
            passing = np.where(history >= 0, self.backoffs[history], 0.0)
            total += trying * np.where(found >= 0, self.log_probs[found], passing)
            open_ &= ~(trying & (found >= 0))
        return np.where(open_, IMPOSSIBLE, total)

    def log_probability(self, sentence: Sequence[str]) -> float:
        """Of a sentence of known words, with its end."""
        return float(self.score(_windows([[self.ids[w] for w in sentence]], MAX_ORDER)).sum())


def word_table(vocabulary: Iterable[str]) -> list[str]:
    """`NgramLM.words` for a vocabulary."""
    words = ["", START, END, *sorted(set(vocabulary) - {START, END})]
    if len(words) >= MASK:
        raise InputError(f"a language model holds at most {MASK - 3:,} words")
    return words


def train_ngram(
    sentences: Sequence[Sequence[str]], order: int = MAX_ORDER, vocabulary: Iterable[str] = ()
) -> NgramLM:
    """Interpolated, modified Kneser-Ney (Chen and Goodman, 1998). `vocabulary` adds words."""
    if not 1 <= order <= MAX_ORDER:
        raise InputError(f"the order of a language model must be 1 to {MAX_ORDER}, not {order}")
    words = word_table([*vocabulary, *(word for sentence in sentences for word in sentence)])
    ids = {word: index for index, word in enumerate(words)}
    windows = _windows([[ids[word] for word in sentence] for sentence in sentences], order)

    # A shorter n-gram counts the words seen before it, unless it starts a sentence.
    counted, suffixes = [], windows[:0]
    for length in range(order, 0, -1):
        own = (windows >> BITS * (length - 1) > 0) & (windows >> BITS * length == 0)
        counted.append(np.unique(np.concatenate([windows[own], suffixes]), return_counts=True))
        suffixes = counted[-1][0] & (1 << BITS * (length - 1)) - 1

    seen, counts = counted.pop()
    keys, mass = np.arange(1, len(words)), np.zeros(len(words) - 1)
    mass[seen - 1] = counts - _discounts(counts)
    total = max(1, counts.sum())
    log_probs = np.log(mass / total + (1 - mass.sum() / total) / (len(keys) - 1))
    log_probs[START_ID - 1] = IMPOSSIBLE
    model = NgramLM(words, keys, log_probs, np.zeros(len(keys)))
    for length, (keys, counts) in enumerate(reversed(counted), 2):
        histories, group = np.unique(keys >> BITS, return_inverse=True)
        discounts, totals = _discounts(counts), np.bincount(group, counts)
        left_over = np.bincount(group, discounts) / totals
        lower = np.exp(model.score(keys & (1 << BITS * (length - 1)) - 1))
        log_probs = np.log((counts - discounts) / totals[group] + left_over[group] * lower)
        model.backoffs[model.find(histories)] = np.log(left_over)
        old, new = (model.keys, model.log_probs, model.backoffs), (keys, log_probs, 0 * lower)
        model = NgramLM(words, *map(np.concatenate, zip(old, new, strict=True)))
    return model


def _windows(sentences: Sequence[Sequence[int]], order: int) -> np.ndarray:
    """The packed n-gram that ends at each word and each sentence end; shorter at the starts."""
    ids = np.array([x for s in sentences for x in (0, START_ID, *s, END_ID)], np.int64)
    keys = sum(np.roll(ids, back) << BITS * back for back in range(order))
    return np.asarray(keys)[ids > START_ID]


def _discounts(counts: np.ndarray) -> np.ndarray:
    """What to take from each count. Too little data to estimate this gives 0.5, 1 and 1.5."""
    n = np.bincount(counts, minlength=5)[1:5].astype(float)
    table = np.array([0.5, 1.0, 1.5])
    if n.all():
        ranks = np.arange(1, 4)
        estimated = ranks - (ranks + 1) * n[0] / (n[0] + 2 * n[1]) * n[1:] / n[:-1]
        table = estimated if (estimated > 0).all() else table
    return table[counts.clip(max=3) - 1]
