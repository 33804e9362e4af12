"""N-grams of any order as a tree, which scores a sentence word by word."""

from typing import NamedTuple

import numba
import numpy as np

BITS = 21  # Per word.
MASK = (1 << BITS) - 1
IMPOSSIBLE = -99 * np.log(10)  # ARPA's stand-in for the log of zero.


class Trie(NamedTuple):
    """A tree of n-grams, numbered from 1 with the shorter first. Number 0 is the empty history.

    Attributes:
        keys: Rising: the number of each n-gram's history, then its last word in the lowest bits.
        suffixes: The number of the longest n-gram that each one ends with.
    """

    keys: np.ndarray
    log_probs: np.ndarray
    backoffs: np.ndarray
    suffixes: np.ndarray

    @classmethod
    def of(cls, keys: np.ndarray, log_probs: np.ndarray, backoffs: np.ndarray) -> "Trie":
        """Return the trie of the columns of n-grams 1 and up, with its suffixes linked."""
        keys, log_probs, backoffs = (np.append(0, x) for x in (keys, log_probs, backoffs))
        trie = cls(keys, log_probs, backoffs, np.zeros(len(keys), np.int64))
        _link_suffixes(trie)
        return trie


@numba.njit(cache=True, nogil=True)
def extend(trie: Trie, history: int, word: int) -> tuple[float, int]:
    """Return log P(word
    history), and the number of the longest n-gram that the two end with.
    """
    total = 0.0
    while True:
        key = history << BITS | word
        number = np.searchsorted(trie.keys, key)
        if number < len(trie.keys) and trie.keys[number] == key:
            return total + trie.log_probs[number], int(number)
        if not history:
            return IMPOSSIBLE, 0
        total, history = total + trie.backoffs[history], trie.suffixes[history]


@numba.njit(cache=True, nogil=True)
def advance(trie: Trie, history: int, word: int) -> tuple[float, int]:
    """Return what `extend` does, with only as much history as can change a later probability."""
    score, state = extend(trie, history, word)
    while state and not trie.backoffs[state]:
        child = np.searchsorted(trie.keys, state << BITS)
        if child < len(trie.keys) and trie.keys[child] >> BITS == state:
            break
        state = trie.suffixes[state]
    return score, state


@numba.njit(cache=True, nogil=True)
def _link_suffixes(trie: Trie) -> None:
    for number, key in enumerate(trie.keys):
        if key >> BITS:
            trie.suffixes[number] = extend(trie, trie.suffixes[key >> BITS], key & MASK)[1]
