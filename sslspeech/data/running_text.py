"""Text without audio: stories, a Bible or a word list, for a language model."""

import re
from pathlib import Path
from typing import NamedTuple

from sslspeech.data.text import read_text
from sslspeech.errors import InputError

SENTENCE_END = re.compile(r"(?<=[.!?…।؟])\s+|(?<=[。！？])|\n")
VERSE_NUMBER = re.compile(r"^\s*\d+([:.]\d+)?[.)]?\s")
WORD_LIST_SHARE = 0.9  # Of lines that hold one word.


class RunningText(NamedTuple):
    """Sentences, words that were only listed, and words that a machine has drafted."""

    sentences: tuple[str, ...] = ()
    listed: tuple[str, ...] = ()
    drafted: tuple[str, ...] = ()


NO_TEXT = RunningText()


def read_running_text(path: Path, encoding: str | None = None) -> RunningText:
    """Read a file as sentences or, if nearly all of them are single words, as a word list.

    A sentence ends at a full stop or the end of a line. A number that starts it is dropped.
    """
    parts = SENTENCE_END.split(read_text(path, encoding))
    sentences = tuple(filter(None, (VERSE_NUMBER.sub("", part).strip() for part in parts)))
    if not sentences:
        raise InputError(f"{path} holds no text")
    single_words = sum(len(x.split()) == 1 and len(x) < 30 for x in sentences)
    if single_words >= WORD_LIST_SHARE * len(sentences):
        return RunningText(listed=sentences)
    return RunningText(sentences)
