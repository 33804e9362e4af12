"""A transcript's words, with the places in its text that they come from."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from sslspeech.data.corpus import Utterance
from sslspeech.data.lexicon import Lexicon
from sslspeech.data.tokenizer import Token

SENTENCE_END = re.compile(r"[\n.?!…。？！।؟።։]")
# What lies between two words belongs to the first, up to the end of its line or the last space.
AFTER_A_WORD = re.compile(r".*\n|.*\s|.*")


@dataclass(frozen=True)
class WrittenText:
    """A text, and its N tokens."""

    text: str
    tokens: Sequence[Token]

    @classmethod
    def of_words(cls, words: Sequence[str]) -> "WrittenText":
        """Return the text that is `words` with spaces between them."""
        starts = np.cumsum([0, *(len(word) + 1 for word in words)]).tolist()
        tokens = [
            Token(word, word, start, start + len(word))
            for word, start in zip(words, starts, strict=False)
        ]
        return cls(" ".join(words), tokens)

    @cached_property
    def words(self) -> list[str]:
        """The tokens' words, in the lexicon's spelling."""
        return [token.word for token in self.tokens]

    @cached_property
    def breaks(self) -> np.ndarray:
        """Flags [N + 1] for whether a line or a sentence starts at each word. The last is true."""
        pairs = pairwise(self.tokens)
        inner = [bool(SENTENCE_END.search(self.text, a.end, b.start)) for a, b in pairs]
        return np.array([True, *inner, True][: len(self.tokens) + 1])

    def excerpt(self, first: int, last: int) -> str:
        """Return words `first` to `last`, exclusive, with their punctuation and on one line."""
        return " ".join(self.text[self._edge(first) : self._edge(last)].split())

    def _edge(self, word: int) -> int:
        """Return the place in the text that divides the word of this index from the one before."""
        if word in (0, len(self.tokens)):
            return len(self.text) if word else 0
        end, start = self.tokens[word - 1].end, self.tokens[word].start
        after = AFTER_A_WORD.match(self.text, end, start)
        return after.end() if after else start


def written_texts(utterances: Iterable[Utterance], lexicon: Lexicon) -> dict[str, WrittenText]:
    """Return each utterance's transcript with its tokens, by id."""
    return {u.id: WrittenText(u.text or "", lexicon.tokens(u.text or "")) for u in utterances}
