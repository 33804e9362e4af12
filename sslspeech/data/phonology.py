"""The distinctive features of IPA phones.

The features and their values are those of PanPhon (Mortensen and others, 2016), against which they
are tested. That library cannot be installed without a compiler on every system.
"""

from typing import NamedTuple

TIE = "\u0361"
DENTAL = "\u032a"


def _phones(listed: str) -> frozenset[str]:
    """Return the phones of a list, in which `+` stands for a tie bar and `_` for dental."""
    return frozenset(listed.replace("+", TIE).replace("_", DENTAL).replace("ç", "c\u0327").split())


CLICKS = _phones("ʘ ǀ ǃ ǂ ǁ")
IMPLOSIVES = _phones("ɓ ɗ ʄ ɠ ʛ")
VOICELESS_STOPS = _phones("p t t_ ʈ c k q k+p p+t")
VOICED_STOPS = _phones("b d d_ ɖ ɟ ɡ ɢ ɡ+b b+d")
VOICELESS_AFFRICATES = _phones("p+ɸ p+f t_+θ t_+s_ t_+ɬ_ t+s t+ɬ t+ʃ t+ɕ ʈ+ʂ c+ç k+x q+χ")
VOICED_AFFRICATES = _phones("b+β b+v d_+ð d_+z_ d_+ɮ_ d+z d+ɮ d+ʒ d+ʑ ɖ+ʐ ɟ+ʝ ɡ+ɣ ɢ+ʁ")
VOICELESS_FRICATIVES = _phones("ɸ f θ s_ ɬ_ s ɬ ʃ ɕ ʂ ç ɧ x χ ħ")
VOICED_FRICATIVES = _phones("β v ð z_ z ɮ ʒ ʑ ʐ ʝ ɣ ʁ ʕ")
NASALS = _phones("m ɱ n n_ ɳ ɲ ŋ ɴ")
LATERALS = _phones("l l_ ɫ ɺ ɭ ʎ ʟ")
TRILLS_AND_TAPS = _phones("ʙ r r_ ɾ ɽ ʀ")
GLIDES = _phones("w ʍ ʋ ɹ ɻ j ɥ ɰ")
GLOTTALS = _phones("ʔ h ɦ")
VOWELS = _phones("i y ɨ ʉ ɯ u ɪ ʏ ʊ e ø ɘ ɵ ɤ o ə ɛ œ ɜ ɞ ʌ ɔ æ ɐ a ɶ ɑ ɒ")

AFFRICATES = VOICELESS_AFFRICATES | VOICED_AFFRICATES
FRICATIVES = VOICELESS_FRICATIVES | VOICED_FRICATIVES
SONORANTS = NASALS | LATERALS | TRILLS_AND_TAPS | GLIDES | GLOTTALS | VOWELS
STOPS = CLICKS | IMPLOSIVES | VOICELESS_STOPS | VOICED_STOPS
LETTERS = STOPS | AFFRICATES | FRICATIVES | SONORANTS
CONSONANTS = LETTERS - VOWELS
CONTINUANTS = (FRICATIVES | SONORANTS) - NASALS - {"ʔ"}
VOICED = (IMPLOSIVES | VOICED_STOPS | VOICED_AFFRICATES | VOICED_FRICATIVES | SONORANTS) - _phones(
    "ʔ h ʍ"
)
DENTALS = _phones("ǀ t_ d_ t_+θ d_+ð t_+s_ d_+z_ t_+ɬ_ θ ð s_ z_ ɬ_ n_ r_ l_")
ALVEOLARS = _phones("ǃ ǁ t d ɗ p+t b+d t+s d+z t+ɬ s z ɬ n r ɾ l ɫ ɺ ɹ d_+ɮ_")
POSTALVEOLARS = _phones("ǂ t+ʃ d+ʒ t+ɕ d+ʑ c+ç ɟ+ʝ ʃ ʒ ɕ ʑ ɧ ʎ")
RETROFLEXES = _phones("ʈ ɖ ʈ+ʂ ɖ+ʐ ʂ ʐ ɳ ɽ ɭ ɻ")
CORONALS = DENTALS | ALVEOLARS | POSTALVEOLARS | RETROFLEXES | _phones("d+ɮ ɮ")
LABIALS = _phones("p b ɓ p+ɸ b+β p+f b+v ɸ β f v m ɱ ʙ ʋ")
LABIAL_VELARS = _phones("ʘ k+p ɡ+b")
PALATALS = _phones("c ɟ ʄ c+ç ɟ+ʝ t+ɕ d+ʑ ç ʝ ɕ ʑ ɧ ɲ ʎ j ɥ")
VELARS = _phones("k ɡ ɠ k+p ɡ+b k+x ɡ+ɣ x ɣ ŋ ʟ ɰ w ʍ")
GUTTURALS = _phones("q ɢ ʛ q+χ ɢ+ʁ χ ʁ ɴ ʀ ħ ʕ") | GLOTTALS
WITHOUT_HEIGHT = _phones(
    "p+ɸ b+β ʈ+ʂ ɖ+ʐ t_+s_ d_+z_ t_+θ d_+ð t_+ɬ_ d_+ɮ_ t+ɬ d+ɮ ɬ ɬ_ ɮ ɱ ʋ ʙ ɭ ɽ r r_ ɺ ɾ"
)


class Feature(NamedTuple):
    """The letters for which a feature is plus, and those for which it is unspecified."""

    plus: frozenset[str] = frozenset()
    unspecified: frozenset[str] = frozenset()


FEATURES = {
    "syllabic": Feature(VOWELS),
    "sonorant": Feature(SONORANTS),
    "consonantal": Feature(CONSONANTS - GLIDES - {"ʔ"}),
    "continuant": Feature(CONTINUANTS),
    "delayed release": Feature(
        AFFRICATES | _phones("ɧ ɕ ʑ ɬ ɬ_ ɮ"),
        TRILLS_AND_TAPS | _phones("ɱ ɥ ɰ ʋ ʟ ɭ ʎ ɫ ɺ ɑ ɘ ɞ ɤ ɵ ʉ"),
    ),
    "lateral": Feature(LATERALS | _phones("ǁ t_+ɬ_ d_+ɮ_ t+ɬ d+ɮ ɬ ɬ_ ɮ")),
    "nasal": Feature(NASALS),
    "strident": Feature(frozenset(x for x in LETTERS if set(x) & set("fvszʃʒɕʑʂʐχʁ"))),
    "voiced": Feature(VOICED),
    "spread glottis": Feature(),
    "constricted glottis": Feature(IMPLOSIVES | {"ʔ"}),
    "anterior": Feature(LABIALS | DENTALS | ALVEOLARS, VOWELS | LABIAL_VELARS),
    "coronal": Feature(CORONALS),
    "distributed": Feature(DENTALS | POSTALVEOLARS, (LETTERS - CORONALS) | {"ɳ"}),
    "labial": Feature(LABIALS | LABIAL_VELARS | _phones("p+t b+d w ʍ ɥ u y ʉ ɵ ɞ")),
    "high": Feature(CLICKS | PALATALS | VELARS | _phones("ɹ i y ɨ ʉ ɯ u ɪ ʏ ʊ"), WITHOUT_HEIGHT),
    "low": Feature(_phones("ħ ʕ æ a ɶ ɑ ɒ"), WITHOUT_HEIGHT),
    "back": Feature(VELARS | GUTTURALS | _phones("ɨ ʉ ɯ u ʊ ɤ o ə ɜ ʌ ɔ a ɑ ɒ")),
    "round": Feature(_phones("w ʍ ɥ ɹ y ʉ u ʏ ʊ ø ɵ o œ ɞ ɔ ɶ ɒ")),
    "velaric": Feature(CLICKS),
    "tense": Feature(
        (VOWELS - _phones("ɯ ɪ ʏ ʊ ə ɛ œ ɜ ɞ ɔ")) | {"ɥ", "ɰ"}, CONSONANTS - {"ɥ", "ɰ"}
    ),
    "long": Feature(),
}


class Diacritic(NamedTuple):
    """The letters that can bear a mark, and the features that it makes plus and minus."""

    bearers: frozenset[str]
    plus: tuple[str, ...] = ()
    minus: tuple[str, ...] = ()


DIACRITICS = {
    "ʼ": Diacritic(LETTERS - SONORANTS - VOICED, ("constricted glottis",)),
    "ˀ": Diacritic(LETTERS, ("constricted glottis",)),
    "ʰ": Diacritic(LETTERS - SONORANTS - IMPLOSIVES - VOICED_FRICATIVES, ("spread glottis",)),
    "ʷ": Diacritic(CONSONANTS - _phones("w ʍ ɥ"), ("round", "high")),
    "ʲ": Diacritic(CONSONANTS - {"j", "ɥ"}, ("high",)),
    "ᶣ": Diacritic(CONSONANTS - FEATURES["labial"].plus, ("high", "round")),
    "ˠ": Diacritic(LETTERS - _phones("k ɡ ŋ x ɣ ɰ ʟ ɨ ɯ u ʊ"), ("high",)),
    "ˤ": Diacritic(LETTERS - _phones("ʔ ʕ ħ"), ("low",)),
    "ˡ": Diacritic(STOPS & CORONALS, ("lateral", "delayed release")),
    "˞": Diacritic(VOWELS, ("high", "round"), ("anterior",)),
    "ː": Diacritic(LETTERS, ("long",)),
    "\u0306": Diacritic(VOWELS),  # Extra short.
    "\u0303": Diacritic(VOICED - NASALS, ("nasal",)),
    "\u0325": Diacritic(SONORANTS & VOICED, (), ("voiced",)),
    "\u0324": Diacritic(VOICED, ("spread glottis",)),  # Breathy.
    "\u0330": Diacritic(VOICED, ("constricted glottis",)),  # Creaky.
    "\u0329": Diacritic(
        (CONSONANTS & (SONORANTS | FRICATIVES)) - _phones("ʔ ɧ ɕ ʑ ɬ ɬ_ ɮ"), ("syllabic",)
    ),
    "\u032f": Diacritic(VOWELS, (), ("syllabic",)),
    "\u033c": Diacritic(_phones("ǀ ǃ ǁ t d t_ d_ ɗ p+t b+d n n_"), ("labial",)),
    "\u0334": Diacritic(_phones("ǁ l l_"), ("high",)),  # Velarized.
    "\u0318": Diacritic(VOWELS, ("tense",)),  # Advanced tongue root.
    "\u0319": Diacritic(VOWELS, (), ("tense",)),  # Retracted tongue root.
    "\u033a": Diacritic(CORONALS, (), ("distributed",)),  # Apical.
    "\u033b": Diacritic(CORONALS, ("distributed",)),  # Laminal.
    "\u031f": Diacritic(LETTERS),  # Advanced.
    "\u0320": Diacritic(LETTERS),  # Retracted.
    "\u0308": Diacritic(VOWELS - {"ə"}),  # Centralized.
    "\u031d": Diacritic(CONTINUANTS),  # Raised.
    "\u031e": Diacritic(CONTINUANTS),  # Lowered.
}


def feature_values(letter: str, marks: str) -> list[int]:
    """Return +1, -1, or 0 for unspecified, for each feature of a letter with these diacritics."""
    values = {}
    for name, feature in FEATURES.items():
        if letter in feature.plus:
            values[name] = 1
        elif letter in feature.unspecified:
            values[name] = 0
        else:
            values[name] = -1
    for mark in marks:
        values |= dict.fromkeys(DIACRITICS[mark].plus, 1)
        values |= dict.fromkeys(DIACRITICS[mark].minus, -1)
    return list(values.values())
