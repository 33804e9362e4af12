"""What a corpus's apostrophes are: which shapes are one mark, and whether that is a letter."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import combinations

STRAIGHT = "'"
# The straight one, the modifier letter, the ʻokina, the saltillo, the left quotation mark, two
# accents, the Greek spacing breathing and the prime. A right quotation mark is always straight.
SHAPES = "'\u02bc\u02bb\ua78c\u2018`\u00b4\u1fbf\u2032"
LETTER_SHAPES = "\u02bc\u02bb\ua78c"  # These are never quotation marks.
PRIME = "\u2032"  # This is punctuation, which would divide its word.
VOWELS = "aeiouyæøœıəɛɔɨʉɯɑɪʊʌаеиоуыэюяіїєәαεηιουω"
WORD = re.compile(rf"[\w\u0300-\u036f{SHAPES}]+")
ANY_SHAPE = re.compile(f"[{SHAPES}]")
GLOTTAL_STOP = re.compile(rf"(?:^|[{VOWELS}])'[{VOWELS}]")
QUOTATION = re.compile(r"(?<![\w'])'((?:(?!\s').){1,500}?)'(?![\w'])")
GLOTTAL_SHARE = 0.02  # Of the words, that must show it for the apostrophe to be a letter.


@dataclass
class _Uses:
    """Where one shape stands inside words.

    Attributes:
        words: Those words, with straight apostrophes.
        texts: The numbers of their texts.
        follows_vowel: Holds True if it ever follows a vowel or starts a word, and False if it ever
            follows a consonant.
    """

    words: Counter[str] = field(default_factory=Counter)
    texts: set[int] = field(default_factory=set)
    follows_vowel: set[bool] = field(default_factory=set)

    def is_twin_of(self, other: "_Uses") -> bool:
        """Return whether two shapes are two typists' habits, rather than two letters."""
        if self.words.keys() & other.words.keys():
            return True
        share_places = not self.follows_vowel.isdisjoint(other.follows_vowel)
        return share_places and self.texts.isdisjoint(other.texts)


def learn_shapes(texts: Sequence[str]) -> dict[str, str]:
    """Map each shape of apostrophe that is read as another to that one. `texts` are in lower case.

    Shapes that stand for one mark become straight. A shape that no word has becomes the commonest,
    since later texts may have it.
    """
    uses = _uses_of_shapes(texts)
    if not uses:
        return {}
    twins = (pair for pair in combinations(uses, 2) if uses[pair[0]].is_twin_of(uses[pair[1]]))
    read_as = {shape: shape for shape in uses} | {x: STRAIGHT for pair in twins for x in pair}
    if PRIME in uses:
        read_as[PRIME] = STRAIGHT
    commonest = read_as[max(uses, key=lambda shape: uses[shape].words.total())]
    if STRAIGHT in read_as.values():
        read_as[STRAIGHT] = STRAIGHT
    read_as = dict.fromkeys(SHAPES, commonest) | read_as
    return {shape: kept for shape, kept in read_as.items() if shape != kept}


def is_glottal_stop(texts: Iterable[str]) -> bool:
    """Return whether the straight apostrophe is a consonant, which may start and end a word.

    It is if many words have it before a vowel and after no consonant, and many have it at just one
    of their ends. English and French have it beside consonants, or in pairs around a quotation.
    """
    words = Counter[str]()
    unquoted = Counter[str]()
    for text in texts:
        words.update(WORD.findall(text))
        if STRAIGHT in text:
            unquoted.update(WORD.findall(QUOTATION.sub(r"\1", text)))
    glottal = [count for word, count in unquoted.items() if GLOTTAL_STOP.search(_bare(word))]
    at_one_end = sum(
        count for word, count in words.items() if (word[0] == STRAIGHT) != (word[-1] == STRAIGHT)
    )
    before_consonants = sum(
        count
        for word, count in words.items()
        if word[0] == STRAIGHT and word[1:2].isalpha() and not _starts_with_vowel(word[1:])
    )
    least = GLOTTAL_SHARE * words.total()
    return len(glottal) > 1 and sum(glottal) > max(least, before_consonants) and at_one_end > least


def with_straight_openers(text: str) -> str:
    """Return text in which each `‘` before a vowel is a straight apostrophe."""
    return re.sub(r"‘(?=(\w))", lambda x: STRAIGHT if _starts_with_vowel(x[1]) else x[0], text)


def _starts_with_vowel(word: str) -> bool:
    return _bare(word).lower().startswith(tuple(VOWELS))


def _uses_of_shapes(texts: Sequence[str]) -> dict[str, _Uses]:
    uses: dict[str, _Uses] = {}
    for number, text in enumerate(texts):
        for word in WORD.findall(text) if ANY_SHAPE.search(text) else ():
            straight = ANY_SHAPE.sub(STRAIGHT, word).strip(STRAIGHT)
            for mark in ANY_SHAPE.finditer(word):
                before = word[: mark.start()].strip(SHAPES)
                after = word[mark.end() :].strip(SHAPES)
                if (before and after) or (straight and mark[0] in LETTER_SHAPES):
                    use = uses.setdefault(mark[0], _Uses())
                    use.words[straight] += 1
                    use.texts.add(number)
                    use.follows_vowel.add(_bare(before)[-1:] in VOWELS)
    return uses


def _bare(word: str) -> str:
    """Return a word without its accents."""
    return "".join(x for x in unicodedata.normalize("NFD", word) if not unicodedata.combining(x))
