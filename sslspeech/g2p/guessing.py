"""Entries for the words that a lexicon lacks."""

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence

from sslspeech.data.lexicon import SPECIAL_PHONES, Lexicon, Pronunciation
from sslspeech.errors import name_some
from sslspeech.g2p.model import G2P

log = logging.getLogger(__name__)

GUESS_FILE = "guessed_pronunciations.txt"

Entries = Mapping[str, Sequence[Pronunciation]]


def guess_unknown(
    lexicon: Lexicon, words: Iterable[str], phones: Collection[str] | None = None
) -> Entries:
    """Guess those of `words` that cannot be pronounced, at least with `phones`.

    Numbers get no guess, and nor do any words if the lexicon only lists phones or spells words out.
    """
    allowed, special = None if phones is None else set(phones), set(SPECIAL_PHONES.values())

    def usable(word: str) -> list[tuple[str, ...]]:
        said = (x.phones for x in lexicon.pronounce(word))
        return [own for own in said if allowed is None or allowed.issuperset(own)]

    unknown = [w for w in dict.fromkeys(words) if not (usable(w) or lexicon.is_unspelled_number(w))]
    if lexicon.spelled or not unknown:
        return {}
    pairs = [(word, x) for word in lexicon.entries for x in usable(word) if special.isdisjoint(x)]
    guesses = G2P(pairs)(unknown) if any(len(own) > 1 for _, own in pairs) else {}
    return {word: [Pronunciation(own)] for word, own in guesses.items()}


def log_guesses(guesses: Entries) -> None:
    """Warn of them, if there are any."""
    if guesses:
        listed = name_some((f"{w} ({' '.join(x[0].phones)})" for w, x in guesses.items()), 20)
        log.warning("guessed the pronunciation of %d word(s): %s", len(guesses), listed)


def format_entries(entries: Entries) -> str:
    """Lines of a lexicon, without probabilities."""
    return "".join(f"{w}\t{' '.join(x.phones)}\n" for w in sorted(entries) for x in entries[w])
