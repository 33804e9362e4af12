"""A transcript as one chain of states, for the searches that run over a whole recording."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.fsa.graphs.phone_graph import NOISE, Lang

PAUSE, ANY_SOUND = -1, -2  # Two columns of scores that follow those of the tied states.
MOST_VARIANTS = 8


class Chain(NamedTuple):
    """N words, with an optional pause before each and at the end.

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
        """With each word's likeliest `variants`. A noise or an unknown word is any sound.

        Scores then have `tree.pdfs + 2` columns. A word's context is its neighbours' likeliest.
        """
        said = [sorted(lang.entries(x) or [NOISE], key=lambda x: -x.cost)[:variants] for x in words]
        pause = (context.symbol(context.SILENCE),)
        likeliest = [pause, *(own[0].symbols for own in said), pause]
        columns, pauses, forks = [PAUSE], [0], [False]
        for index, own in enumerate(said):
            for number, (symbols, _) in enumerate(own):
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
        """The first word that starts at or after a state; N if there is none."""
        return min(int(np.searchsorted(self.pauses, state)), len(self.pauses) - 1)

    def part(self, first: int, last: int) -> "Chain":
        """Of words `first` to `last`, exclusive."""
        pauses = self.pauses[first : last + 1]
        states = slice(pauses[0], pauses[-1] + 1)
        return Chain(self.columns[states], pauses - pauses[0], self.forks[states])
