"""A file of spelling rules, such as `ll sh ch` for letters that are one sound, and `é = e`."""

from pathlib import Path

from sslspeech.data.spelling import Rules, letters_of
from sslspeech.data.text import read_text
from sslspeech.data.tokenizer import normalize
from sslspeech.errors import InputError

HOW_TO_WRITE = (
    "write `ll sh` for letters that are one sound, `é = e` for a sound, or `h =` for none"
)


def read_spelling_rules(path: Path, encoding: str | None = None) -> Rules:
    """Read the sounds of each spelling that the file names. `#` starts a comment."""
    rules: dict[str, tuple[str, ...]] = {}
    for number, line in enumerate(normalize(read_text(path, encoding)).lower().splitlines(), 1):
        where = f"{path}, line {number}"
        for written, phones in _rules_of_line(line.partition("#")[0], where).items():
            if rules.setdefault(written, phones) != phones:
                raise InputError(f"{where}: an earlier line gives {written} other sounds")
    if not rules:
        raise InputError(f"{path} holds no spelling rule; {HOW_TO_WRITE}")
    return rules


def _rules_of_line(line: str, where: str) -> Rules:
    left, equals, right = line.replace(",", " ").partition("=")
    spellings = left.split()
    phones = tuple(right.split())
    if equals and spellings and "=" not in right and ">" not in right:
        return dict.fromkeys(spellings, phones)
    # Without `=`, a single letter would say nothing, so the line was meant otherwise.
    if equals or any(len(letters_of(x)) == 1 or ">" in x for x in spellings):
        raise InputError(f"{where}: cannot read {line.strip()!r}; {HOW_TO_WRITE}")
    return {written: (written,) for written in spellings}
