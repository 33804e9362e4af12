"""Reading IPA into phones, and comparing those by their distinctive features."""

import re
import unicodedata
from functools import cache

import numpy as np

from sslspeech.data.phonology import DIACRITICS, LETTERS, TIE, feature_values
from sslspeech.data.tokenizer import normalize
from sslspeech.errors import InputError

# Stress, syllable and tone marks, and the brackets around a transcription.
IGNORED = re.compile("[ˈˌ'.‿|‖/\\[\\]ˑ˥˦˧˨˩\u0300\u0301\u0302\u0304\u030c\u030b\u030f-]")
# Other spellings of the same sounds, espeak-ng's among them.
RESPELLED = {
    **{"g": "ɡ", ":": "ː", "ɚ": "ə˞", "ɝ": "ɜ˞", "ᵻ": "ɨ", "ᵿ": "ʉ", 'u"': "ʉ", "ε": "ɛ", "͜": "͡"},
    **{"ʧ": "tʃ", "ʤ": "dʒ", "ʦ": "ts", "ʣ": "dz", "ʨ": "tɕ", "ᵐ": "m", "ⁿ": "n", "ᵑ": "ŋ"},
}
AFFRICATE = re.compile("(?<=t)(?=[ʃsɕʂ])|(?<=d)(?=[ʒzʑʐ])")
PREGLOTTAL = "ˀ"  # The one mark that may also stand before its letter.
LETTER = "|".join(map(re.escape, sorted(LETTERS, key=len, reverse=True)))
MARK_CATEGORIES = ("Mn", "Lm", "Sk")
PHONE = re.compile(f"({PREGLOTTAL}?)({LETTER})([{''.join(DIACRITICS)}]*)|(.)", re.DOTALL)


def phones_of(ipa: str) -> list[str]:
    """Split IPA into phones. Spaces are optional, but `t s` is two phones and `ts` is one.

    A diphthong is two phones. A diacritic that its letter cannot bear is dropped.
    """
    text = IGNORED.sub("", unicodedata.normalize("NFD", ipa))
    for old, new in RESPELLED.items():
        text = text.replace(old, new)
    phones = []
    for before, letter, marks, other in PHONE.findall(AFFRICATE.sub(TIE, text)):
        if letter:
            phone = _borne(before, letter) + letter + _borne(marks, letter)
            phones.append(normalize(phone).replace(TIE, ""))
        elif not (other.isspace() or (phones and unicodedata.category(other) in MARK_CATEGORIES)):
            raise InputError(f"{other!r} (U+{ord(other):04X}) in {ipa!r} is not an IPA symbol")
    return phones


def _borne(marks: str, letter: str) -> str:
    return "".join(mark for mark in dict.fromkeys(marks) if letter in DIACRITICS[mark].bearers)


@cache
def features_of(phone: str) -> np.ndarray:
    """Return the features of a phone from `phones_of`: +1, -1, or 0 where one is unspecified."""
    spelled = AFFRICATE.sub(TIE, unicodedata.normalize("NFD", phone).replace("g", "ɡ"))
    before, letter, marks, _ = next(parts for parts in PHONE.findall(spelled) if parts[1])
    return np.array(feature_values(letter, _borne(before + marks, letter)))


@cache
def similarity(first: str, second: str) -> float:
    """Return the log share of the phone `first`'s specified features that `second` has too.

    This is equation 4 of Zhuang and others.
    """
    ours, theirs = features_of(first), features_of(second)
    shared = (ours * theirs == 1).sum()
    specified = (ours != 0).sum()
    return float(np.log(max(1, shared) / specified))
