"""The pronunciations that an alignment uses: the model's, the user's, and guessed ones."""

import logging
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

from sslspeech.data.lexicon import read_lexicon
from sslspeech.errors import InputError, name_some
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.g2p.guessing import Entries, guess_unknown, log_guesses

log = logging.getLogger(__name__)


def with_lexicon(lang: Lang, path: Path, encoding: str | None) -> Lang:
    """Return `lang` with the entries of the lexicon at `path` in place of its own for those words.

    Entries with a phone that `lang` lacks are left out, with a warning.

    Raises:
        InputError: If that leaves none of them.
    """
    added = read_lexicon(path, encoding)
    known = set(lang.phones)
    usable = {}
    for word, variants in added.entries.items():
        if kept := [variant for variant in variants if known.issuperset(variant.phones)]:
            usable[word] = kept
    needed = {phone for variants in added.entries.values() for x in variants for phone in x.phones}
    if lacking := needed - known:
        problem = f"the model has no phone {name_some(sorted(lacking), 10)}"
        if not usable:
            raise InputError(f"{path}: {problem}; it has {name_some(lang.phones[2:], 100)}")
        left_out = name_some(
            word for word, variants in added.entries.items() if usable.get(word) != variants
        )
        log.warning("%s: %s, so entries are left out for %s", path, problem, left_out)
    return Lang(lang.lexicon.extended(replace(added, entries=usable)), lang.phones)


def with_guesses(lang: Lang, texts: Iterable[str]) -> tuple[Lang, Entries]:
    """Return `lang` with a guess for each word of `texts` that it cannot say, and those guesses."""
    lexicon = lang.lexicon
    texts = list(texts)
    if not lexicon.spelled:  # Otherwise each letter is a phone, and none can be added.
        lexicon = lexicon.fitted(texts)
    words = (word for text in texts for word in lexicon.tokenize(text))
    guesses = guess_unknown(lexicon, words, lang.phones)
    log_guesses(guesses)
    return Lang(replace(lexicon, entries={**lexicon.entries, **guesses}), lang.phones), guesses
