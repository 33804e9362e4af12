"""Letters that keyboards encode in several ways, and the one way that a corpus is read in."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

# Forms of one letter, in lower case, the standard one first.
SAME_LETTERS = (
    *("ș ş", "ț ţ", "ə ǝ", "ŋ ƞ"),
    *("ẹ e\u0329", "ọ o\u0329", "ṣ s\u0329"),  # Yoruba, and its vowels with tones
    *("ẹ\u0301 é\u0329", "ẹ\u0300 è\u0329", "ọ\u0301 ó\u0329", "ọ\u0300 ò\u0329"),
    *("\u06cc \u064a", "\u06cc \u0649", "\u06a9 \u0643"),  # Persian and Arabic yeh and kaf
    *("\u0647\u0654 \u06c0", "\u06c1 \u0647"),  # Persian and Urdu heh
    *(f"{chr(0x6F0 + digit)} {chr(0x660 + digit)}" for digit in range(10)),
    *("\u0e33 \u0e4d\u0e32", "\u0eb3 \u0ecd\u0eb2", "\u0e41 \u0e40\u0e40"),  # Thai and Lao vowels
    "\u09ce \u09a4\u09cd\u200d",  # Bengali khanda ta
    *(f"{chillu} {base}\u0d4d\u200d" for chillu, base in zip("ൺൻർൽൾൿ", "ണനരലളക", strict=True)),
    "\u04cf \u0456",  # The palochka of the Caucasus, and Ukrainian i
)
# A letter, and one of another script that stands in for it where a keyboard lacks it.
LOOKALIKES = (
    *("\u025b \u03b5", "\u0263 \u03b3", "\u0259 \u04d9"),  # In Latin words
    *("\u0456 i", "\u04cf i", "\u0458 j", "\u04d9 \u0259", "\u04d5 æ"),  # In Cyrillic words
    *("\u04d1 ă", "\u04d7 ĕ", "\u04ab ç", "\u04e7 ö", "\u04f1 ÿ"),
)
IN_EITHER_SCRIPT = set("".join(LOOKALIKES))
# Pashto has several letters that are forms of yeh elsewhere. These letters are its own.
PASHTO = re.compile("[ټډړږښځڅۍګڼې]")
PASHTO_SHARE = 0.02  # Of the words.
YEH = "\u06cc"
# Latin and Arabic ligatures, Arabic letters in a fixed shape, and letters of another width.
PRESENTATION_FORMS = re.compile(
    "[ĳ\ufb00-\ufbff\ufe80-\ufefc\uff10-\uff19\uff21-\uff3a\uff41-\uff5a\uff66-\uff9f]+"
)


class Twin(NamedTuple):
    """A form of a letter, the form that it is read as, and the script of the words where it is.

    An empty `script` means all words.
    """

    form: str
    kept: str
    script: str = ""


def learn_twins(words: Mapping[str, int]) -> list[Twin]:
    """Return the twins that give each letter the form that is commonest in these counted words.

    Forms that the words lack are read as that one too, since later texts may have them.
    """
    in_pashto = sum(count for word, count in words.items() if PASHTO.search(word))
    is_pashto = in_pashto > PASHTO_SHARE * sum(words.values())
    pairs = [(pair, "") for pair in SAME_LETTERS if not (is_pashto and YEH in pair)]
    pairs += [(pair, _script_of(pair[0])) for pair in LOOKALIKES]
    candidates = [word for word in words if not word.isascii()]
    text = " ".join(candidates)
    ranked = []
    for pair, script in pairs:
        standard, other = pair.split()
        uses = Counter[str]()
        for form in (form for form in (standard, other) if form in text):
            holding = (word for word in candidates if form in word)
            uses[form] = sum(words[x] for x in holding if _may_be_in(script, x))
        form, kept = (standard, other) if uses[other] > uses[standard] else (other, standard)
        if uses[kept]:
            ranked.append((uses[form], -uses[kept], Twin(form, kept, script)))
    # The rarest form goes first, so that it follows its twin if that is replaced in turn.
    return [twin for *_, twin in sorted(ranked)]


def with_kept_forms(word: str, twins: Iterable[Twin]) -> str:
    """Return a word in lower case with each letter in the form that `twins` keep."""
    for form, kept, script in twins:
        if form in word and _may_be_in(script, word):
            word = word.replace(form, kept)
    return word


def without_presentation_forms(word: str) -> str:
    """Return a word with plain letters for its ligatures, and for letters of a fixed shape."""
    return PRESENTATION_FORMS.sub(lambda forms: unicodedata.normalize("NFKC", forms[0]), word)


def _may_be_in(script: str, word: str) -> bool:
    """Return whether a word has a letter of this script, or has none that tells its script."""
    if not script:
        return True
    scripts = {_script_of(letter) for letter in set(word) - IN_EITHER_SCRIPT if letter.isalpha()}
    return script in scripts or not scripts


def _script_of(letter: str) -> str:
    return unicodedata.name(letter, "").partition(" ")[0]
