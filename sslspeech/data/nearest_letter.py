"""The known letter that stands in for one that a model was not trained on."""

import unicodedata
from collections.abc import Sequence

from sslspeech.data import ipa
from sslspeech.data.spelling import MODIFIER, Rules
from sslspeech.errors import InputError


def nearest_phones(letter: str, known: Sequence[str], rules: Rules) -> tuple[str, ...]:
    """Return the `known` phones to say in place of `letter`; none if no phone is like it.

    The first choice is the letter with fewer marks, the next its base with other marks, and the
    last the phone that shares the most features with it when both are read as IPA.
    """
    marked = unicodedata.normalize("NFD", letter)
    base = _base_of(letter)
    with_fewer_marks = [marked[:length] for length in range(len(marked) - 1, len(base), -1)]
    for plainer in (*with_fewer_marks, base):
        plainer = unicodedata.normalize("NFC", plainer)
        phones = rules.get(plainer, (plainer,))
        if phones and set(phones) <= set(known):
            return phones
    if relatives := [phone for phone in known if _base_of(phone) == base]:
        return (min(relatives, key=len),)
    if len(base) > 1:  # Letters under a tie bar, or a sound that a rule names.
        parts = [(x,) if x in known else nearest_phones(x, known, rules) for x in base]
        return sum(parts, ()) if all(parts) else ()
    return _nearest_in_ipa(base, known)


def _base_of(letter: str) -> str:
    """Return the letter without accents, tie bars and modifiers."""
    characters = unicodedata.normalize("NFD", letter)
    bare = "".join(x for x in characters if not (unicodedata.combining(x) or MODIFIER.match(x)))
    return unicodedata.normalize("NFC", bare)


def _nearest_in_ipa(letter: str, known: Sequence[str]) -> tuple[str, ...]:
    if not (sound := _as_ipa(letter)):
        return ()
    scores = {x: ipa.similarity(sound, other) for x in known if (other := _as_ipa(x))}
    return (max(scores, key=lambda x: (scores[x], -len(x))),) if scores else ()


def _as_ipa(letter: str) -> str | None:
    """Return the one IPA phone that `letter` spells, if it spells one."""
    try:
        phones = ipa.phones_of(letter) if letter[:1].isalpha() else []
    except InputError:
        return None
    return phones[0] if len(phones) == 1 else None
