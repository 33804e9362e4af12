"""Reading a user's phones or letters as IPA, and finding the known phones like them."""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import scipy
from anyascii import anyascii

from sslspeech.data import ipa
from sslspeech.errors import InputError

# CMUdict's phones, and the others that TIMIT's dictionary and transcripts have.
ARPABET = {
    **{"aa": "ɑ", "ae": "æ", "ah": "ʌ", "ao": "ɔ", "aw": "aʊ", "ax": "ə", "axr": "əɹ", "ay": "aɪ"},
    **{"eh": "ɛ", "er": "əɹ", "ey": "eɪ", "ih": "ɪ", "ix": "ɨ", "iy": "i", "ow": "oʊ", "oy": "ɔɪ"},
    **{"uh": "ʊ", "uw": "u", "ux": "ʉ", "ch": "tʃ", "dh": "ð", "dx": "ɾ", "el": "l", "em": "m"},
    **{"en": "n", "hh": "h", "hv": "ɦ", "jh": "dʒ", "ng": "ŋ", "nx": "n", "q": "ʔ", "r": "ɹ"},
    **{"sh": "ʃ", "th": "θ", "y": "j", "zh": "ʒ"},
    **{letter: letter for letter in "bdfgklmnpstvwz"},
}
ARPABET_SHARE = 0.8  # Of a set of phones, for the set to be read as ARPAbet.
LENGTH_OR_DIGIT = re.compile(r"[ː:\d]")  # Digits mark stress or tone.
TEMPERATURE = 0.04  # Of `ipa.similarity`, in which one feature counts for about 0.05.
DOUBT = 0.02  # The weight that is spread over all phones, since a letter may not be IPA.


def sounds_of(symbols: Sequence[str]) -> list[list[str]]:
    """Return the IPA phones, without length, that each of a corpus's symbols seems to stand for.

    A set of symbols is ARPAbet, or else each is IPA, or else it is romanized and then read as IPA.
    A symbol that none of these explains has no phones.
    """
    bare = [LENGTH_OR_DIGIT.sub("", symbol) for symbol in symbols]
    listed = [x.lower() for x in bare if x.lower() in ARPABET]
    has_vowel = any(x[0] in "aeiou" for x in listed)  # No spelling of single letters has one.
    if has_vowel and len(listed) >= ARPABET_SHARE * len(bare):
        bare = [ARPABET.get(x.lower(), x) for x in bare]
    return list(map(_as_ipa, bare))


def _as_ipa(symbol: str) -> list[str]:
    for spelling in (symbol, LENGTH_OR_DIGIT.sub("", anyascii(symbol).lower())):
        with suppress(InputError):
            return ipa.phones_of(spelling)
    return []


def phone_weights(sounds: Sequence[str], known: Sequence[str], states: int) -> np.ndarray:
    """Return how much each state of a symbol is like each `known` phone, [states, known].

    Each row sums to 1. The symbol's `sounds` share its states, and without any all are as likely.
    """
    uniform = np.full((states, len(known)), 1 / len(known))
    if not sounds:
        return uniform
    by_state = [sounds[state * len(sounds) // states] for state in range(states)]
    similarities = np.array([[ipa.similarity(x, other) for other in known] for x in by_state])
    weights = scipy.special.softmax(similarities / TEMPERATURE, 1)
    return np.asarray((1 - DOUBT) * weights + DOUBT * uniform)
