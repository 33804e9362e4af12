"""Back-off n-gram language models."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sslspeech.errors import InputError
from sslspeech.fsa.lm.trie import BITS, IMPOSSIBLE, MASK, Trie, advance

PACKED_ORDER = 3  # So many words fit in one integer. Graphs are built from no longer n-grams.
START = "<s>"  # Comes before every sentence.
END = "</s>"  # Ends every sentence.
START_ID = 1  # The id of `START` in every model.
END_ID = 2  # The id of `END`, which the vocabulary follows.
MIN_SENTENCES = 3  # Different private sentences that must have an n-gram for it to be kept.


class Ngrams(NamedTuple):
    """N-grams as the first three columns of a `Trie`."""

    keys: np.ndarray
    log_probs: np.ndarray
    backoffs: np.ndarray


NO_NGRAMS = Ngrams(np.zeros(0, np.int64), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class NgramLM:
    """A back-off n-gram model in natural logs. Its n-grams up to trigrams are one sorted table.

    Attributes:
        words: By id: an unused one, `<s>`, `</s>`, then the vocabulary.
        keys: Packed word ids, the last in the lowest bits. They rise, so unigrams come first.
        log_probs: The log-probability of each n-gram's last word given the others.
        backoffs: The back-off weight of each n-gram as a history.
        longer: The rows of `trie` that follow these, which rescoring uses.
    """

    words: Sequence[str]
    keys: np.ndarray
    log_probs: np.ndarray
    backoffs: np.ndarray
    longer: Ngrams = NO_NGRAMS

    @classmethod
    def of_trie(cls, words: Sequence[str], ngrams: Ngrams) -> "NgramLM":
        """Return the model of n-grams of all orders, which are keyed as in a `Trie`."""
        packed = np.zeros(1, np.int64)
        for _ in range(PACKED_ORDER):
            keys = ngrams.keys[: np.searchsorted(ngrams.keys, len(packed) << BITS)]
            packed = np.append(0, packed[keys >> BITS] << BITS | keys & MASK)
        _, log_probs, backoffs = (column[: len(keys)] for column in ngrams)
        longer = Ngrams(*(column[len(keys) :] for column in ngrams))
        return cls(words, packed[1:], log_probs, backoffs, longer)

    @cached_property
    def trie(self) -> Trie:
        """The model's n-grams of all orders, as a `Trie`."""
        histories = self.find(self.keys >> BITS) + 1  # A trie numbers its n-grams from 1.
        keys = histories << BITS | self.keys & MASK
        columns = zip((keys, self.log_probs, self.backoffs), self.longer, strict=True)
        return Trie.of(*map(np.concatenate, columns))

    def arrays(self) -> dict[str, np.ndarray]:
        """Return the model's arrays by name. With `words`, they are all that it holds."""
        longer = self.longer._asdict() if len(self.longer.keys) else {}
        packed = {name: getattr(self, name) for name in Ngrams._fields}
        return packed | {f"longer.{name}": column for name, column in longer.items()}

    @classmethod
    def from_arrays(cls, words: Sequence[str], arrays: Mapping[str, np.ndarray]) -> "NgramLM":
        """Rebuild a model from its words and what `arrays` returned."""
        longer = (arrays.get(f"longer.{name}", x) for name, x in NO_NGRAMS._asdict().items())
        keys, log_probs, backoffs = (arrays[name] for name in Ngrams._fields)
        return cls(words, keys, log_probs, backoffs, Ngrams(*longer))

    @cached_property
    def ids(self) -> dict[str, int]:
        """Each word's id."""
        return {word: index for index, word in enumerate(self.words)}

    @property
    def orders(self) -> np.ndarray:
        """The length of each n-gram of `keys`."""
        return 1 + (self.keys > MASK) + (self.keys >> BITS > MASK)

    @cached_property
    def order(self) -> int:
        """The length of the longest n-gram."""
        # Follow the last n-gram's histories back until one is in the packed table.
        length = 0
        number = len(self.keys) + len(self.longer.keys)
        while number > len(self.keys):
            length += 1
            number = self.longer.keys[number - len(self.keys) - 1] >> BITS
        return length + int(self.orders[number - 1])

    def up_to(self, order: int) -> "NgramLM":
        """Return the model without n-grams longer than `order`, which is at most `PACKED_ORDER`."""
        orders = self.orders
        kept = orders <= order
        backoffs = np.where(orders < order, self.backoffs, 0.0)
        return NgramLM(self.words, self.keys[kept], self.log_probs[kept], backoffs[kept])

    def find(self, keys: np.ndarray) -> np.ndarray:
        """Return the index of each packed n-gram in the model's table, or -1 if it is not there."""
        index = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[index] == keys, index, -1)

    def holds(self, sentence: Sequence[str]) -> bool:
        """Return whether a sentence has several words, and the model has each of its trigrams."""
        ids = np.array([self.ids.get(word, 0) for word in (START, *sentence, END)])
        trigrams = (ids[:-2] << BITS | ids[1:-1]) << BITS | ids[2:]
        return bool(len(sentence) > 1 and ids.all() and (self.find(trigrams) >= 0).all())

    def log_probability(self, sentence: Sequence[str]) -> float:
        """Return the log-probability of a sentence of known words, including its end."""
        total = 0.0
        _, state = advance(self.trie, 0, START_ID)
        for word in (*sentence, END):
            score, state = advance(self.trie, state, self.ids[word])
            total += score
        return total


def word_table(vocabulary: Iterable[str]) -> list[str]:
    """Return `NgramLM.words` for a vocabulary: the three reserved entries, then its words."""
    words = ["", START, END, *sorted(set(vocabulary) - {START, END})]
    if len(words) >= MASK:
        raise InputError(f"a language model holds at most {MASK - 3:,} words")
    return words


def train_ngram(
    sentences: Sequence[Sequence[str]],
    order: int = PACKED_ORDER,
    vocabulary: Iterable[str] = (),
    fixed_discounts: Sequence[float] = (),
    private: Sequence[Sequence[str]] = (),
    min_sentences: int = MIN_SENTENCES,
    word_places: Sequence[int] = (),
) -> NgramLM:
    """Train an n-gram model by interpolated, modified Kneser-Ney (Chen and Goodman, 1998).

    Args:
        vocabulary: Further words, which the sentences need not have.
        fixed_discounts: What to take from a count of 1, of 2, and of more. By default each order's
            counts tell that.
        private: Further sentences, which the model must not give back. An n-gram of several tokens
            that only they have is kept if `min_sentences` different ones have it. The count of any
            other goes to its shorter form, as in Siivola and others (2007).
        word_places: Where the private sentences are letters or phones: for each of those in turn,
            how many come before it in a word that is public anyway. N-grams within one are kept.
    """
    if order < 1:
        raise InputError(f"the order of a language model must be at least 1, not {order}")
    corpus = [*private, *sentences]
    words = word_table([*vocabulary, *(word for sentence in corpus for word in sentence)])
    ids = {word: index for index, word in enumerate(words)}
    text = np.array([ids[w] for sentence in corpus for w in (START, *sentence, END)], np.int64)
    # A repeated private sentence has no further vote, and a public one has enough by itself.
    firsts = set({tuple(sentence): n for n, sentence in enumerate(private)}.values())
    votes = [*(n in firsts for n in range(len(private))), *[min_sentences] * len(sentences)]
    places = np.zeros(len(text), np.int64)
    places[np.flatnonzero(text > END_ID)[: len(word_places)]] = word_places
    privacy = _Privacy(np.array(votes, np.int64), min_sentences, places)
    keys, suffixes, counts, ends, is_kept = _count_ngrams(text, len(words), order, privacy)

    log_probs, backoffs = np.zeros(len(keys)), np.zeros(len(keys))
    mass = np.zeros(len(words) - 1)
    seen = np.flatnonzero(counts[1 : len(words)])
    mass[seen] = counts[seen + 1] - _discounts(counts[seen + 1], fixed_discounts)
    total = max(1, counts[seen + 1].sum())
    log_probs[1 : len(words)] = np.log(mass / total + (1 - mass.sum() / total) / (len(words) - 2))
    log_probs[START_ID] = IMPOSSIBLE
    for first, last in pairwise(ends):
        rows = slice(first, last)  # The n-grams of one order, from the bigrams up.
        histories, group = np.unique(keys[rows] >> BITS, return_inverse=True)
        discounts = np.where(is_kept[rows], _discounts(counts[rows], fixed_discounts), counts[rows])
        totals = np.bincount(group, counts[rows])
        left_over = np.bincount(group, discounts) / totals
        lower = np.exp(log_probs[suffixes[rows]])
        log_probs[rows] = np.log(
            (counts[rows] - discounts) / totals[group] + left_over[group] * lower
        )
        backoffs[histories] = np.log(left_over)
    kept_numbers = np.cumsum(is_kept) - 1
    keys = kept_numbers[keys >> BITS] << BITS | keys & MASK
    return NgramLM.of_trie(words, Ngrams(*(x[is_kept][1:] for x in (keys, log_probs, backoffs))))


class _Privacy(NamedTuple):
    """An n-gram is kept if its sentences have `min_votes` of the `votes`, or is within a word."""

    votes: np.ndarray
    min_votes: int
    word_places: np.ndarray


def _count_ngrams(
    text: np.ndarray, words: int, order: int, privacy: _Privacy
) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[int], np.ndarray]:
    """Return a trie's keys and suffixes, Kneser-Ney's counts, each order's end, and what to keep.

    Below the highest order, an n-gram counts the words kept before it, unless it starts a sentence.
    """
    votes, min_votes, word_places = privacy
    keys = np.arange(words)
    suffixes = np.zeros(words, np.int64)
    is_kept = np.ones(words, bool)
    ends = [words]
    numbers = text.copy()  # Of the longest n-gram so far that ends at each word.
    sentence_of = np.cumsum(text == START_ID) - 1
    places = np.flatnonzero(text != START_ID)
    predicted = places
    for history in range(1, order):
        longer = numbers[places - 1] << BITS | text[places]
        distinct, first, index = np.unique(longer, return_index=True, return_inverse=True)
        ngrams, voters = np.divmod(np.unique(index * len(votes) + sentence_of[places]), len(votes))
        is_within_word = np.bincount(index, word_places[places] >= history) > 0
        is_common = np.bincount(ngrams, votes[voters]) >= min_votes
        is_kept = np.append(is_kept, is_common | is_within_word)
        keys = np.append(keys, distinct)
        suffixes = np.append(suffixes, numbers[places[first]])
        numbers[places] = ends[-1] + index
        ends.append(len(keys))
        places = places[1:][np.diff(places) == 1]
    counts = np.bincount(numbers[predicted], minlength=len(keys))
    for first_row, last_row in reversed(list(pairwise(ends))):
        rows = slice(first_row, last_row)
        np.add.at(counts, suffixes[rows], np.where(is_kept[rows], 1, counts[rows]))
    return keys, suffixes, counts, ends, is_kept


def _discounts(counts: np.ndarray, fixed: Sequence[float]) -> np.ndarray:
    """Return what to take from each count. Too little data to estimate it gives 0.5, 1 and 1.5."""
    n = np.bincount(counts, minlength=5)[1:5].astype(float)  # How many counts are 1 to 4.
    table = np.array(fixed or [0.5, 1.0, 1.5])
    if n.all() and not fixed:
        ranks = np.arange(1, 4)
        estimated = ranks - (ranks + 1) * n[0] / (n[0] + 2 * n[1]) * n[1:] / n[:-1]
        table = estimated if (estimated > 0).all() else table
    return table[counts.clip(max=3) - 1]
