"""Results for a corpus, which also say what was left out of it."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

from sslspeech.data.corpus import Corpus

T = TypeVar("T")


class ResultList(list[T]):
    """A list whose `skipped` has the reason for each utterance that gave no result, by id."""

    def __init__(self, results: Iterable[T] = (), corpus: Corpus | None = None) -> None:
        super().__init__(results)
        self.skipped: dict[str, str] = dict(corpus.skipped) if corpus else {}


class ResultDict(dict[str, T]):
    """Results by id, whose `skipped` has the reason for each utterance that gave none."""

    def __init__(self, results: Mapping[str, T], corpus: Corpus | None = None) -> None:
        super().__init__(results)
        self.skipped: dict[str, str] = dict(corpus.skipped) if corpus else {}
