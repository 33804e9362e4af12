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
    """With a file's entries in place of its own. Those with a phone that it lacks are left out."""
    added, known = read_lexicon(path, encoding), set(lang.phones)
    usable = {
        word: own
        for word, found in added.entries.items()
        if (own := [x for x in found if known.issuperset(x.phones)])
    }
    if lacking := {p for own in added.entries.values() for x in own for p in x.phones} - known:
        problem = f"the model has no phone {name_some(sorted(lacking), 10)}"
        if not usable:
            raise InputError(f"{path}: {problem}; it has {name_some(lang.phones[2:], 100)}")
        left_out = name_some(w for w, own in added.entries.items() if usable.get(w) != own)
        log.warning("%s: %s, so entries are left out for %s", path, problem, left_out)
    return Lang(lang.lexicon.extended(replace(added, entries=usable)), lang.phones)


def with_guesses(lang: Lang, texts: Iterable[str]) -> tuple[Lang, Entries]:
    """With a guess for each word of `texts` that it cannot pronounce; and those guesses."""
    lexicon, texts = lang.lexicon, list(texts)
    if not lexicon.spelled:  # Otherwise each letter is a phone, and none can be added.
        lexicon = lexicon.fitted(texts)
    guesses = guess_unknown(lexicon, (w for x in texts for w in lexicon.tokenize(x)), lang.phones)
    log_guesses(guesses)
    return Lang(replace(lexicon, entries={**lexicon.entries, **guesses}), lang.phones), guesses
