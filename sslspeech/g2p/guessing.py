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
    """Guess the pronunciations of the `words` that the lexicon cannot say, or not with `phones`.

    Numbers get no guess, and nor do any words if the lexicon only lists phones or spells words out.
    """
    allowed = None if phones is None else set(phones)
    special = set(SPECIAL_PHONES.values())

    def usable(word: str) -> list[tuple[str, ...]]:
        variants = (x.phones for x in lexicon.pronounce(word))
        return [variant for variant in variants if allowed is None or allowed.issuperset(variant)]

    unknown = [w for w in dict.fromkeys(words) if not (usable(w) or lexicon.is_unspelled_number(w))]
    if lexicon.spelled or not unknown:
        return {}
    pairs = [(word, x) for word in lexicon.entries for x in usable(word) if special.isdisjoint(x)]
    if not any(len(variant) > 1 for _, variant in pairs):
        return {}
    guesses = G2P(pairs)(unknown)
    return {word: [Pronunciation(guess)] for word, guess in guesses.items()}


def log_guesses(guesses: Entries) -> None:
    """Log one warning that lists the guessed pronunciations, if there are any."""
    if guesses:
        shown = (f"{word} ({' '.join(variants[0].phones)})" for word, variants in guesses.items())
        listed = name_some(shown, 20)
        log.warning("guessed the pronunciation of %d word(s): %s", len(guesses), listed)


def format_entries(entries: Entries) -> str:
    """Return `entries` as the lines of a lexicon, without probabilities."""
    return "".join(
        f"{word}\t{' '.join(variant.phones)}\n"
        for word in sorted(entries)
        for variant in entries[word]
    )
