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
    """Sentences, and words that were only listed, which says nothing of their frequency."""

    sentences: tuple[str, ...] = ()
    listed: tuple[str, ...] = ()


NO_TEXT = RunningText()


def read_running_text(path: Path, encoding: str | None = None) -> RunningText:
    """A sentence ends at a full stop or the end of a line. A number that starts it is dropped."""
    parts = SENTENCE_END.split(read_text(path, encoding))
    found = tuple(filter(None, (VERSE_NUMBER.sub("", part).strip() for part in parts)))
    if not found:
        raise InputError(f"{path} holds no text")
    if sum(len(x.split()) == 1 and len(x) < 30 for x in found) >= WORD_LIST_SHARE * len(found):
        return RunningText(listed=found)
    return RunningText(found)
