"""A transcript as one chain of states, for the searches that run over a whole recording."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.fsa.graphs.phone_graph import NOISE, Lang

# Two columns of scores follow those of the tied states.
PAUSE = -1  # The column of a pause.
ANY_SOUND = -2  # The column of a noise or an unknown word.
MOST_VARIANTS = 8  # Pronunciations of one word.


class Chain(NamedTuple):
    """The states of N words in a row, with an optional pause before each and at the end.

    Attributes:
        columns: [states], each one's column of scores.
        pauses: [N + 1], the state of each pause. Word i has the states up to the next.
        forks: [states], true where a further pronunciation of a word starts.
    """

    columns: np.ndarray
    pauses: np.ndarray
    forks: np.ndarray

    @classmethod
    def of(
        cls, words: Sequence[str], lang: Lang, tree: ContextTree, variants: int = MOST_VARIANTS
    ) -> "Chain":
        """Return the chain of `words`, with up to `variants` likeliest pronunciations of each.

        A noise or an unknown word matches any sound. The chain's scores have `tree.pdfs + 2`
        columns. A word's context comes from its neighbours' likeliest pronunciations.
        """
        pronunciations = [
            sorted(lang.entries(word) or [NOISE], key=lambda entry: -entry.cost)[:variants]
            for word in words
        ]
        pause = (context.symbol(context.SILENCE),)
        likeliest = [pause, *(entries[0].symbols for entries in pronunciations), pause]
        columns = [PAUSE]
        pauses = [0]
        forks = [False]
        for index, entries in enumerate(pronunciations):
            for number, (symbols, _) in enumerate(entries):
                around = np.array([likeliest[index][-1], *symbols, likeliest[index + 2][0]])
                pdfs = tree.lookup(context.windows_of(around, tree.width)[1:-1])
                is_noise = around[1:-1, None] // context.PLACES == context.NOISE
                states = np.where(is_noise, ANY_SOUND, pdfs)[pdfs >= 0].tolist()
                columns += states
                forks += [number > 0] + [False] * (len(states) - 1)
            pauses.append(len(columns))
            columns.append(PAUSE)
            forks.append(False)
        numbers = np.mod(columns, tree.pdfs + 2).astype(np.uint32)
        return cls(numbers, np.array(pauses), np.array(forks))

    def word_at(self, state: int) -> int:
        """Return the first word whose leading pause is at or after `state`; N if there is none."""
        return min(int(np.searchsorted(self.pauses, state)), len(self.pauses) - 1)

    def part(self, first: int, last: int) -> "Chain":
        """Return the chain of words `first` to `last`, exclusive."""
        pauses = self.pauses[first : last + 1]
        states = slice(pauses[0], pauses[-1] + 1)
        return Chain(self.columns[states], pauses - pauses[0], self.forks[states])
