"""Guessing the pronunciations of words that a lexicon lacks, from those that it has."""

import unicodedata
from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np

from sslspeech.data.g2p.graphones import segment
from sslspeech.data.g2p.ngram import EDGE, GraphoneNgram

ORDER = 7
BEAM = 10  # Hypotheses per word.
CHOICES = 16  # A letter's commonest graphones, which are all that the search tries.


class G2P:
    """Learns from (word, phones) pairs. It reads words from their end, which decides the stress."""

    def __init__(self, pairs: Iterable[tuple[str, Sequence[str]]]) -> None:
        entries = [(x, phones[::-1]) for word, phones in pairs if (x := _letters(word))]
        self._choices: dict[str, list[int]] = {}
        if not entries:
            return
        self._graphones, tokens, lengths = segment(entries)
        self._ngram = GraphoneNgram(tokens + 1, lengths, ORDER)
        for index in (-np.bincount(tokens)).argsort(kind="stable").tolist():
            self._choices.setdefault(self._graphones[index].letter, []).append(index + 1)

    def __call__(self, words: Iterable[str]) -> dict[str, tuple[str, ...]]:
        """The likeliest phones of each word, unless it has a letter that no entry had."""
        known = {word: self._known_letters(word) for word in words}
        ordered = sorted((word for word in known if known[word]), key=lambda x: len(known[x]))
        found = {}
        for _, group in groupby(ordered, lambda word: len(known[word])):
            batch = list(group)
            for word, paths in zip(batch, self._search([known[x] for x in batch]), strict=True):
                said = ([x for i in path for x in self._graphones[i - 1].phones] for path in paths)
                found[word] = tuple(next(filter(None, said), [])[::-1])
        return {word: found[word] for word in known if found.get(word)}

    def _known_letters(self, word: str) -> list[str]:
        """Without the marks that no entry had; none at all if a letter or a digit is new."""
        new = (x for x in _letters(word) if x not in self._choices)
        if any(unicodedata.category(x)[0] in "LNS" for x in new):
            return []
        return [x for x in _letters(word) if x in self._choices]

    def _search(self, words: Sequence[Sequence[str]]) -> list[list[list[int]]]:
        """The best sequences of graphones for words of one length, [words, hypotheses, letters]."""
        table = np.array([[(self._choices[x] + [0] * CHOICES)[:CHOICES] for x in w] for w in words])
        rows, remembered = np.arange(len(words))[:, None], ORDER - 1
        paths, scores = np.full((len(words), 1, remembered), EDGE), np.zeros((len(words), 1))

        def extended(tokens: np.ndarray) -> np.ndarray:
            histories = paths[..., :remembered].reshape(-1, remembered)
            found = self._ngram.log_probs(histories, tokens.repeat(scores.shape[1], 0))
            return np.asarray(scores[..., None] + found.reshape(*scores.shape, -1))

        for choices in table.transpose(1, 0, 2):
            totals = np.where(choices[:, None] > 0, extended(choices), -np.inf)
            best = (-totals.reshape(len(words), -1)).argsort(1, kind="stable")[:, :BEAM]
            kept, choice = np.divmod(best, CHOICES)
            scores = totals[rows, kept, choice]
            paths = np.dstack([choices[rows, choice], paths[rows, kept]])
        order = (-extended(np.full((len(words), 1), EDGE))[..., 0]).argsort(1, kind="stable")
        ranked = paths[rows, order, :-remembered][..., ::-1].tolist()
        return [[path for path in own if all(path)] for own in ranked]


def _letters(word: str) -> list[str]:
    """From the last to the first. An accent is a letter of its own, as are Hangul's jamo."""
    return list(unicodedata.normalize("NFD", word.lower()))[::-1]
