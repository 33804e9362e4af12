"""Reading IPA into phones, and their distinctive features, which come from panphon."""

import re
import unicodedata
from functools import cache
from typing import Any

import numpy as np

from sslspeech.data.tokenizer import normalize
from sslspeech.errors import InputError

# Stress, syllable and tone marks, and the brackets around a transcription.
IGNORED = re.compile("[ˈˌ'.‿|‖/\\[\\]ˑ˥˦˧˨˩\u0300\u0301\u0302\u0304\u030c\u030b\u030f-]")
# Spellings that panphon lacks, espeak-ng's among them.
RESPELLED = {
    **{"g": "ɡ", ":": "ː", "ɚ": "ə˞", "ɝ": "ɜ˞", "ᵻ": "ɨ", "ᵿ": "ʉ", 'u"': "ʉ", "ε": "ɛ", "͜": "͡"},
    **{"ʧ": "tʃ", "ʤ": "dʒ", "ʦ": "ts", "ʣ": "dz", "ʨ": "tɕ", "ᵐ": "m", "ⁿ": "n", "ᵑ": "ŋ"},
}
AFFRICATE = re.compile("(?<=t)(?=[ʃsɕʂ])|(?<=d)(?=[ʒzʑʐ])")
TIE = "\u0361"


@cache
def _table() -> Any:
    import panphon

    return panphon.FeatureTable()


def phones_of(ipa: str) -> list[str]:
    """Split a transcription. Spaces are optional, but `t s` is two phones and `ts` is one.

    A diphthong is two phones. A diacritic that panphon lacks for its letter is dropped.
    """
    text = IGNORED.sub("", unicodedata.normalize("NFD", ipa))
    for old, new in RESPELLED.items():
        text = text.replace(old, new)
    phones = []
    for piece in _table().segs_safe(AFFRICATE.sub(TIE, text)):
        if _table().seg_known(piece):
            phones.append(normalize(piece).replace(TIE, ""))
        elif not (
            piece.isspace() or (phones and unicodedata.category(piece[0]) in ("Mn", "Lm", "Sk"))
        ):
            raise InputError(f"{piece!r} (U+{ord(piece[0]):04X}) in {ipa!r} is not an IPA symbol")
    return phones


@cache
def features_of(phone: str) -> np.ndarray:
    """Of one of `phones_of`'s: +1, -1, or 0 where a feature is unspecified."""
    spelled = AFFRICATE.sub(TIE, unicodedata.normalize("NFD", phone).replace("g", "ɡ"))
    return np.array(_table().word_to_vector_list(spelled, numeric=True)[0])


@cache
def similarity(first: str, second: str) -> float:
    """Equation 4 of Zhuang and others: the log share of `first`'s features that `second` has."""
    ours, theirs = features_of(first), features_of(second)
    return float(np.log(max(1, (ours * theirs == 1).sum()) / (ours != 0).sum()))
