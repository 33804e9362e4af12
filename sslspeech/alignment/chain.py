"""A transcript as one chain of states, for the searches that run over a whole recording."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.fsa.graphs.phone_graph import NOISE, Lang

PAUSE, ANY_SOUND = -1, -2  # Two columns of scores that follow those of the tied states.


class Chain(NamedTuple):
    """N words in their likeliest pronunciations, with an optional pause before each and at the end.

    Attributes:
        columns: [states], each one's column of scores.
        pauses: [N + 1], the state of each pause. Word i has the states up to the next.
    """

    columns: np.ndarray
    pauses: np.ndarray

    @classmethod
    def of(cls, words: Sequence[str], lang: Lang, tree: ContextTree) -> "Chain":
        """Scores then have `tree.pdfs + 2` columns. A noise or an unknown word is any sound."""
        said = [max(lang.entries(word) or [NOISE], key=lambda x: x.cost).symbols for word in words]
        symbols = np.array([symbol for own in said for symbol in own], np.int64)
        pdfs = tree.lookup(context.windows_of(symbols, tree.width))
        exists = pdfs >= 0
        pdfs[symbols // context.PLACES == context.NOISE] = ANY_SOUND
        firsts = np.append(0, exists.sum(1).cumsum())[np.cumsum([0, *map(len, said)])]
        columns = np.insert(pdfs[exists], firsts, PAUSE) % (tree.pdfs + 2)
        return cls(columns.astype(np.uint32), firsts + np.arange(len(firsts)))

    def word_at(self, state: int) -> int:
        """The first word that starts at or after a state; N if there is none."""
        return min(int(np.searchsorted(self.pauses, state)), len(self.pauses) - 1)

    def part(self, first: int, last: int) -> "Chain":
        """Of words `first` to `last`, exclusive."""
        pauses = self.pauses[first : last + 1]
        return Chain(self.columns[pauses[0] : pauses[-1] + 1], pauses - pauses[0])
