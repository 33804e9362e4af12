"""How a word's letters sound: each as a phone of its own, unless a spelling rule says otherwise."""

import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

# The sounds of a letter or of several; none if they are silent.
Rules = Mapping[str, tuple[str, ...]]

TIE_BARS = "\u035c\u0361"
STRESS_MARKS = "ˈˌ"
# Raised letters, length marks and tone letters. The ʻokina, ʾ and ʿ are consonants of their own.
MODIFIER = re.compile(
    "(?![ʻʾʿ])[\u02b0-\u02ee\u1d2c-\u1d6a\u1d78\u1d9b-\u1dbf\u2071\u207f\ua700-\ua71f]"
)
HANGUL_SYLLABLE = re.compile("[\uac00-\ud7a3]")


class Grapheme(NamedTuple):
    """A stretch of a word as it is written, and the phones that it stands for."""

    written: str
    phones: tuple[str, ...]


def letters_of(word: str) -> list[str]:
    """Split a word into lower-case letters, each with its accents and what a tie bar adds."""
    letters: list[str] = []
    for character in unicodedata.normalize("NFC", word.lower()):
        is_tied = bool(letters) and any(bar in _marks_at_end(letters[-1]) for bar in TIE_BARS)
        if is_tied or (letters and unicodedata.combining(character)):
            letters[-1] += character
        else:
            letters.append(character)
    return letters


def graphemes_of(word: str, rules: Rules, silent: str) -> list[Grapheme]:
    """Divide a word into graphemes that each have a sound, and that together spell the word.

    The longest rule that fits is applied first. A modifier letter joins the phone before it, or at
    the start of the word the one after it. What is `silent` is written with a neighbour likewise.
    """
    graphemes: list[Grapheme] = []
    leading_text, leading_modifiers = "", ""
    for written in _longest_matches(letters_of(word), rules):
        phones, modifier = _sounds_of(written, rules, silent)
        if phones:
            phones = (leading_modifiers + phones[0], *phones[1:])
            graphemes.append(Grapheme(leading_text + written, phones))
            leading_text, leading_modifiers = "", ""
        elif graphemes:
            before = graphemes.pop()
            phones = (*before.phones[:-1], before.phones[-1] + modifier)
            graphemes.append(Grapheme(before.written + written, phones))
        else:
            leading_text += written
            leading_modifiers += modifier
    return graphemes


def in_jamo(grapheme: Grapheme) -> Grapheme:
    """Return the grapheme with each Hangul syllable among its phones divided into its letters."""
    phones: list[str] = []
    for phone in grapheme.phones:
        if HANGUL_SYLLABLE.match(phone):
            jamo = unicodedata.normalize("NFD", phone[0])
            phones += [*jamo[:-1], jamo[-1] + phone[1:]]
        else:
            phones.append(phone)
    return Grapheme(grapheme.written, tuple(phones))


def plain_graphemes(word: str, silent: str) -> list[Grapheme]:
    """Divide a word as tokenizers 1 and 2 do: into letters with their accents, and no more."""
    letters: list[str] = []
    for character in unicodedata.normalize("NFC", word.lower()):
        if letters and unicodedata.combining(character):
            letters[-1] += character
        elif character not in silent and unicodedata.category(character) != "Cf":
            letters.append(character)
    return [Grapheme(letter, (letter,)) for letter in letters]


def _marks_at_end(letter: str) -> str:
    bases = [at for at, character in enumerate(letter) if not unicodedata.combining(character)]
    return letter[max(bases, default=-1) + 1 :]


def _longest_matches(letters: list[str], rules: Rules) -> list[str]:
    """Join the letters that one rule names, from left to right."""
    longest = max(map(len, rules), default=1)
    matches, start = [], 0
    while start < len(letters):
        sizes = range(min(longest, len(letters) - start), 1, -1)
        size = next((n for n in sizes if "".join(letters[start : start + n]) in rules), 1)
        matches.append("".join(letters[start : start + size]))
        start += size
    return matches


def _sounds_of(written: str, rules: Rules, silent: str) -> tuple[tuple[str, ...], str]:
    """Return the phones of a letter or a rule's letters; or else how it modifies a neighbour."""
    if written in rules:
        return rules[written], ""
    if written[0] in silent + STRESS_MARKS or unicodedata.category(written[0]) == "Cf":
        return (), ""
    return ((), written) if MODIFIER.match(written) else ((written,), "")
