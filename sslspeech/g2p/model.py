"""Guessing the pronunciations of words that a lexicon lacks, from those that it has."""

import unicodedata
from collections.abc import Iterable, Sequence

import numba
import numpy as np

from sslspeech.fsa.lm.ngram import END_ID, START_ID, train_ngram
from sslspeech.fsa.lm.trie import Trie, advance
from sslspeech.g2p.graphones import segment

ORDER = 7
BEAM = 10  # Hypotheses per word.
CHOICES = 16  # A letter's commonest graphones, which are all that the search tries.
DISCOUNTS = (0.85, 1.3, 1.6)  # Kneser-Ney's, from a count of 1, of 2, and of more.
NO_CHOICE = 0


class G2P:
    """A model of pronunciation, which is learned from (word, phones) pairs.

    It reads words from their end, which decides the stress.
    """

    def __init__(self, pairs: Iterable[tuple[str, Sequence[str]]]) -> None:
        entries = [(letters, phones[::-1]) for word, phones in pairs if (letters := _letters(word))]
        self._choices: dict[str, list[int]] = {}
        if not entries:
            return
        graphones, tokens, lengths = segment(entries)
        words = np.split(tokens.astype(str), lengths.cumsum()[:-1])
        ngram = train_ngram([word.tolist() for word in words], ORDER, fixed_discounts=DISCOUNTS)
        self._trie = ngram.trie
        self._phones: dict[int, Sequence[str]] = {}  # By a graphone's id in the n-gram.
        commonest_first = (-np.bincount(tokens)).argsort(kind="stable").tolist()
        for index in (index for index in commonest_first if str(index) in ngram.ids):
            graphone, token = graphones[index], ngram.ids[str(index)]
            self._choices.setdefault(graphone.letter, []).append(token)
            self._phones[token] = graphone.phones

    def __call__(self, words: Iterable[str]) -> dict[str, tuple[str, ...]]:
        """Return the likeliest phones of each word, unless it has a letter that no entry had."""
        guesses = {}
        for word in words:
            if not (letters := self._known_letters(word)):
                continue
            choices = np.array(
                [(self._choices[x] + [NO_CHOICE] * CHOICES)[:CHOICES] for x in letters]
            )
            for path in _best_paths(self._trie, choices).tolist():
                if phones := [phone for token in path for phone in self._phones[token]]:
                    guesses[word] = tuple(reversed(phones))
                    break
        return guesses

    def _known_letters(self, word: str) -> list[str]:
        """Return a word's letters without unseen marks; none if a letter or a digit is unseen."""
        new = (x for x in _letters(word) if x not in self._choices)
        if any(unicodedata.category(x)[0] in "LNS" for x in new):
            return []
        return [x for x in _letters(word) if x in self._choices]


@numba.njit(cache=True, nogil=True)
def _best_paths(trie: Trie, choices: np.ndarray) -> np.ndarray:
    """Return the likeliest graphones [hypotheses, letters] among `choices` [letters, CHOICES]."""
    paths, scores = np.zeros((1, len(choices)), np.int64), np.zeros(1)
    histories = np.array([advance(trie, 0, START_ID)[1]])
    for position in range(len(choices)):
        tokens = choices[position][choices[position] != NO_CHOICE]
        totals = np.empty(len(scores) * len(tokens))
        reached = np.empty(len(totals), np.int64)
        for candidate in range(len(totals)):
            path, choice = divmod(candidate, len(tokens))
            log_probability, reached[candidate] = advance(trie, histories[path], tokens[choice])
            totals[candidate] = scores[path] + log_probability
        best = np.argsort(-totals, kind="mergesort")[:BEAM]
        paths, scores, histories = paths[best // len(tokens)], totals[best], reached[best]
        paths[:, position] = tokens[best % len(tokens)]
    for path in range(len(scores)):
        scores[path] += advance(trie, histories[path], END_ID)[0]
    return paths[np.argsort(-scores, kind="mergesort")]


def _letters(word: str) -> list[str]:
    """Return a word's letters, last first. An accent is a letter of its own, as are Hangul jamo."""
    return list(unicodedata.normalize("NFD", word.lower()))[::-1]
