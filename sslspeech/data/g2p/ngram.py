"""An n-gram model of graphones. They need longer histories than a word model packs in a key."""

from typing import NamedTuple

import numpy as np

EDGE = 0  # The token before and after each word.
MULTIPLIER = 0x5851F42D4C957F2D  # Of a 64-bit hash.
DISCOUNTS = np.array([0.85, 1.3, 1.6])  # From a count of 1, of 2, and of more.


class _Order(NamedTuple):
    """The n-grams of one length and their histories, each as sorted hashes with a probability."""

    ngrams: np.ndarray
    shares: np.ndarray
    histories: np.ndarray
    backoffs: np.ndarray


class GraphoneNgram:
    """Interpolated Kneser-Ney, trained on words' `tokens` (from 1) and the words' `lengths`."""

    def __init__(self, tokens: np.ndarray, lengths: np.ndarray, order: int) -> None:
        text = np.insert(tokens, lengths.cumsum(), EDGE)
        places = np.arange(len(text)) - np.repeat((lengths + 1).cumsum() - lengths - 1, lengths + 1)
        hashes = [np.zeros(len(text), np.int64)]
        for back in range(1, order):
            hashes.append(
                _extended(hashes[-1], np.where(places >= back, np.roll(text, back), EDGE))
            )

        # A shorter n-gram counts the distinct longer ones that end in it.
        self.order, self._orders, counted = order, list[_Order](), np.arange(len(text))
        for own in reversed(hashes):
            keys = _extended(own[counted], text[counted])
            ngrams, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
            counted, discounts = counted[firsts], DISCOUNTS[counts.clip(max=len(DISCOUNTS)) - 1]
            histories, group = np.unique(own[counted], return_inverse=True)
            totals = np.bincount(group, counts)
            shares, left = (counts - discounts) / totals[group], np.bincount(group, discounts)
            self._orders.insert(0, _Order(ngrams, shares, histories, left / totals))

    def log_probs(self, histories: np.ndarray, tokens: np.ndarray) -> np.ndarray:
        """Of `tokens` [B, C] after `histories` [B, order - 1], which have their latest first."""
        found = np.full(tokens.shape, 1 / len(self._orders[0].ngrams))
        rows, hashes = np.arange(len(tokens)), np.zeros(len(tokens), np.int64)
        for length, own in enumerate(self._orders):
            hashes = _extended(hashes, histories[rows, length - 1]) if length else hashes
            backoffs = _look_up(own.histories, own.backoffs, hashes)
            rows, hashes, backoffs = (x[backoffs > 0] for x in (rows, hashes, backoffs))
            shares = _look_up(own.ngrams, own.shares, _extended(hashes[:, None], tokens[rows]))
            found[rows] = shares + backoffs[:, None] * found[rows]
        return np.log(found)


def _extended(hashes: np.ndarray, tokens: np.ndarray) -> np.ndarray:
    return np.asarray((hashes + tokens + 1) * MULTIPLIER)


def _look_up(keys: np.ndarray, values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    index = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
    return np.where(keys[index] == wanted, values[index], 0.0)
