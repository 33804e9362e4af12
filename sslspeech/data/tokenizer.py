"""The one tokenizer for transcripts, and the rules by which spellings match.

A model keeps the version that it was trained with. Version 1 divides words at all punctuation but
apostrophes and hyphens. Version 2 lacks Turkish capitals, the marks of conversation analysis,
modifier letters and spelling rules. Version 3 keeps a letter's forms apart, takes a Hangul syllable
for one phone, and drops the apostrophes around any word.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any, NamedTuple

from sslspeech.data.apostrophes import (
    STRAIGHT,
    is_glottal_stop,
    learn_shapes,
    with_straight_openers,
)
from sslspeech.data.spelling import Grapheme, Rules, graphemes_of, in_jamo, plain_graphemes
from sslspeech.data.twin_letters import (
    Twin,
    learn_twins,
    with_kept_forms,
    without_presentation_forms,
)
from sslspeech.errors import InputError

VERSION = 4
ADDED_IN = {"rules": 3, "dotless": 3, "twins": 4}  # The first version with each later field.
SILENCE = "<sil>"
# Markup such as <noise>, [laughs] or ++UH++: a sound that is not a word.
TAG = re.compile(r"<[^<>]+>|\[[^\[\]]+\]|\{[^{}]+\}|\+\+[^+]+\+\+")
SILENCE_TAGS = {"<sil>", "<s>", "</s>", "<eps>", "!sil", "[sil]", "[silence]", "<silence>"}

# Thai, Lao, Tibetan, Burmese, Khmer, the Tai scripts, Balinese, Javanese, kana, Han and Yi.
UNSPACED = (
    "\u0e00-\u109f\u1780-\u17ff\u1950-\u19df\u1a20-\u1aaf\u1b00-\u1b7f\u3005-\u3007\u3040-\u312f"
    "\u31f0-\u31ff\u3400-\ua4cf\ua980-\ua9ff\uaa60-\uaadf\uf900-\ufaff\uff66-\uff9f"
    "\U00020000-\U000323af"
)
is_unspaced = re.compile(f"[{UNSPACED}]").match
HYPHENS = "-_\u2010\u2011"
APOSTROPHES = "'\u05f3"
# Punctuation that some spellings use for length, clicks, glottal stops or vowels.
LETTER_MARKS = ":!?‘·@"
# Between two letters, these divide no word.
INNER_MARKS = HYPHENS + APOSTROPHES + LETTER_MARKS + "&*\u05f4\u055a\u055b\u055c\u055e"
NUMBER_MARKS = ".,:/\u066b\u066c"
DIGITS = "0123456789"
UNSPOKEN_SYMBOLS = "|‖♪♫<>~^="
# Conversation analysis marks pitch, loudness, speed and overlap with these, even inside a word.
PROSODY_MARKS = "↑↓↗↘⇗⇘→↔∞≈≋≡°◉▁▔∆∇⁎☺♋∬∮∙⌈⌉⌊⌋⁇§↻"
LETTER_SHARE = 0.1  # A mark is a letter if this share of its uses are between two letters.
DIGIT_CORPUS_SHARE = 0.75
DOTLESS_SHARE = 0.02  # Of the words, that have ı or İ in a spelling where I is the capital of ı.

_FIRST_INVISIBLE = "\u200b\xad"
_INVISIBLE = (
    _FIRST_INVISIBLE + "\u200e\u200f\u061c\u202a\u202b\u202c\u202d\u202e\u2060"
    "\u2066\u2067\u2068\u2069\ufeff"
)
_SAME = str.maketrans("ɡ’", "g'")
_VISIBLE = str.maketrans("", "", _INVISIBLE)
_LOOSE = str.maketrans("‘ʼʻ\u2010\u2011", "'''--", "\u200c\u200d\u0640\ufe0e\ufe0f")
_FIRST_CHUNK = re.compile(rf"(?:{TAG.pattern})(?![^\s\W])|\S+")
_SPACED_LETTER = rf"[^\W{UNSPACED}]"
_LONE_TAG = rf"(?<!{_SPACED_LETTER})(?:{TAG.pattern})(?!{_SPACED_LETTER})"
_CHUNK = re.compile(rf"{_LONE_TAG}|(?:(?!{_LONE_TAG})\S)+")
_WORD_BREAK = re.compile(f"(?<=[{UNSPACED}])\u200b(?=[{UNSPACED}])")
_DIGIT_GROUP = re.compile(r"(?<=\d)[\xa0\u202f\u2009](?=\d{3}(?!\d))")
_QUOTATION = re.compile(r"(?<!\w)‘([^‘]{1,500}?)’(?!\w)")
_CONTROLS = "".join(x for x in map(chr, range(32)) if not x.isspace())
_REMARK = re.compile(r"\(\((?!\s)([^()\[\]]+)\)\)")
# A timed pause, or a bar that ends a sentence. As a click, a bar starts a syllable.
_PAUSE = re.compile(r"\((?:\d*\.\d+|\.+)\)|\|+(?![\w'’|])")
_NUMERAL = re.compile(r"^\W*\d(\d|st$|nd$|rd$|th$)|\d[.,:/]\d")

Span = tuple[int, int]


class Token(NamedTuple):
    """A word of a transcript.

    Attributes:
        word: In the lexicon's spelling, if it is there.
        written: As the transcript has it, without invisible marks.
        start: Its first character in the transcript.
        end: One past its last.
    """

    word: str
    written: str
    start: int
    end: int


@dataclass(frozen=True)
class Tokenizer:
    """How a transcript divides into words. A model keeps the one that it was trained with.

    Attributes:
        version: 1 divides at all punctuation but apostrophes and hyphens, and spells numbers.
            Before version 3, a modifier letter is a phone of its own, and there are no `rules`.
            Before version 4, there are no `twins`, a Hangul syllable is one phone, and a word
            between apostrophes always loses them.
        letters: The marks, and maybe the digits, that this spelling uses as letters.
        phrases: The lexicon's entries of several words, with `_` for their spaces.
        rules: Spellings that are not one phone for each letter, each with its phones.
        dotless: I is the capital of ı, as in Turkish. Version 3 and later learn that.
        twins: The forms of letters and apostrophes that are read as other forms, in that order.
    """

    version: int = VERSION
    letters: str = ""
    phrases: tuple[str, ...] = ()
    rules: tuple[tuple[str, tuple[str, ...]], ...] = ()
    dotless: bool = False
    twins: tuple[Twin, ...] = ()

    def __post_init__(self) -> None:
        if self.version not in range(1, VERSION + 1):
            raise InputError(f"this release has tokenizers 1 to {VERSION}, not {self.version}")

    def fitted(self, texts: Iterable[str]) -> "Tokenizer":
        """Return a copy that takes as letters the marks that `texts` use inside words.

        Digits become letters too if the texts hold little else. Version 3 also learns `dotless`,
        and version 4 `twins` and whether the apostrophe is a letter.
        """
        if self.version == 1:
            return self
        spoken = [TAG.sub(" ", normalize(text)) for text in texts]
        if self.version < 4:
            return replace(self, twins=())._with_letters(spoken)
        tokenizer = self._with_twins([self._lower_case(text) for text in spoken])
        spoken = [text.translate(tokenizer._straightened) for text in spoken]
        if is_glottal_stop(tokenizer._without_quotes(text, True).lower() for text in spoken):
            tokenizer = replace(tokenizer, letters=tokenizer.letters + STRAIGHT)
        return tokenizer._with_letters(spoken)

    def _with_twins(self, texts: Sequence[str]) -> "Tokenizer":
        """Return a copy with the twins of `texts`, but for letters whose form is already chosen."""
        shapes = [Twin(*pair) for pair in learn_shapes(texts).items()]
        words = Counter(word for text in texts for word in text.split())
        chosen = {form for twin in self.twins for form in (twin.form, twin.kept)}
        added = (x for x in (*shapes, *learn_twins(words)) if x.form not in chosen)
        return replace(self, twins=(*self.twins, *added))

    def _with_letters(self, texts: Sequence[str]) -> "Tokenizer":
        """Return a copy with the `letters` of `texts`, and with `dotless` if they show it."""
        chunks = Counter(chunk for text in texts for chunk in text.split())
        uses = Counter[str]()
        inner_uses = Counter[str]()
        for chunk in (x for x in chunks if not x.isalnum()):
            for at, mark in enumerate(chunk):
                if mark in LETTER_MARKS and not chunk[at + 1 : at + 2].isdigit():
                    before = chunk[:at].rstrip(mark)[-1:]
                    after = chunk[at:].lstrip(mark)[:1]
                    between = _is_spaced_letter(before) and _is_spaced_letter(after)
                    uses[mark] += chunks[chunk]
                    # A capital after it starts a sentence, whose space was forgotten.
                    starts_sentence = before.islower() and not after.islower()
                    if between and not starts_sentence:
                        inner_uses[mark] += chunks[chunk]
        learned = {mark for mark in uses if inner_uses[mark] >= LETTER_SHARE * uses[mark]}
        numerals = sum(count for chunk, count in chunks.items() if is_numeral(chunk))
        if numerals > DIGIT_CORPUS_SHARE * chunks.total():
            learned |= set(DIGITS)
        letters = "".join(sorted(learned | set(self.letters)))
        turkic = sum(count for chunk, count in chunks.items() if {"ı", "İ"} & set(chunk))
        dotless = self.dotless or (self.version >= 3 and turkic > DOTLESS_SHARE * chunks.total())
        return replace(self, letters=letters, dotless=dotless)

    @cached_property
    def _straightened(self) -> dict[int, str]:
        """The table that makes the apostrophe's twins straight, but for `‘`, which may quote."""
        shapes = (twin.form for twin in self.twins if twin.kept == STRAIGHT and twin.form != "‘")
        return dict.fromkeys(map(ord, shapes), STRAIGHT)

    def _without_quotes(self, text: str, has_glottal_stop: bool) -> str:
        """Return text of the same length, with double marks around its quotations in `‘` and `’`.

        A word processor makes `‘` of a glottal stop that starts a word. That is undone first.
        """
        if has_glottal_stop and Twin("‘", STRAIGHT) in self.twins:
            text = with_straight_openers(text)
        return text if "‘" in self.letters else _QUOTATION.sub(r"“\1”", text)

    def lower(self, word: str) -> str:
        """Return a word in lower case and in the kept forms, by the rules of this spelling."""
        return with_kept_forms(self._lower_case(word), self.twins)

    def _lower_case(self, word: str) -> str:
        if self.version >= 4:
            word = without_presentation_forms(word)
        word = unicodedata.normalize("NFC", word)
        if self.version >= 3:
            word = word.replace("İ", "i")
        return (word.replace("I", "ı") if self.dotless else word).lower()

    def chunks(self, text: str) -> Iterator[tuple[str, list[int]]]:
        """Yield each stretch between spaces, with its characters' places. A tag is one chunk."""
        is_version_1 = self.version == 1
        if not is_version_1:  # Each of these keeps the text's length.
            text = _DIGIT_GROUP.sub("_", _WORD_BREAK.sub(" ", text)).translate(self._straightened)
            text = self._without_quotes(text, self._has_glottal_stop)
        hidden = _FIRST_INVISIBLE if is_version_1 else _INVISIBLE
        if self.version >= 3:
            text = _REMARK.sub(r" [\1] ", text)
            text = _PAUSE.sub(lambda x: x[0] if x[0][0] in self.letters else " " * len(x[0]), text)
            hidden += _CONTROLS + "".join(x for x in PROSODY_MARKS if x not in self.letters)
        places = [at for at, character in enumerate(text) if character not in hidden]
        visible = "".join(text[at] for at in places).translate(_SAME)
        for match in (_FIRST_CHUNK if is_version_1 else _CHUNK).finditer(visible):
            chunk = match[0].replace(" ", "_") if is_version_1 else re.sub(r"\s", "_", match[0])
            if chunk.lower() not in SILENCE_TAGS:
                yield chunk, places[match.start() : match.end()]

    def words(self, chunk: str) -> list[Span]:
        """Return the spans of the words in a chunk, judged by its spelling alone."""
        if chunk.isalnum() or TAG.fullmatch(chunk) or chunk in ("&", "%"):
            return [(0, len(chunk))]
        spans = []
        for inside, run in groupby(range(len(chunk)), lambda at: self._is_in_word(chunk, at)):
            places = list(run)
            start, end = places[0], places[-1] + 1
            if not inside:
                continue
            if chunk[start] == chunk[end - 1] == STRAIGHT and not self._has_glottal_stop:
                start, end = start + 1, end - 1
            if any(is_solid(x) and x not in UNSPOKEN_SYMBOLS for x in chunk[start:end]):
                spans.append((start, end))
        return spans

    @property
    def _has_glottal_stop(self) -> bool:
        return self.version >= 4 and STRAIGHT in self.letters

    @cached_property
    def sounds(self) -> Rules:
        """The phones of each spelling that `rules` names."""
        kept = partial(with_kept_forms, twins=self.twins)
        return {kept(written): tuple(map(kept, phones)) for written, phones in self.rules}

    def spell(self, word: str) -> list[str]:
        """Return the phones that a word's letters stand for; none if it is a number."""
        if self.version > 1 and is_numeral(word) and not set(DIGITS) <= set(self.letters):
            return []
        return [phone for grapheme in self.graphemes(word) for phone in grapheme.phones]

    def graphemes(self, word: str) -> list[Grapheme]:
        """Divide a word into the stretches that have a sound, in lower case."""
        unspoken = set(INNER_MARKS + NUMBER_MARKS + '"') - set(APOSTROPHES + self.letters)
        silent = "-_" if self.version == 1 else "".join(unspoken)
        if self.version < 3:
            return plain_graphemes(word, silent)
        if self.version < 4:
            return graphemes_of(word, self.sounds, silent)
        graphemes = graphemes_of(with_kept_forms(word.lower(), self.twins), self.sounds, silent)
        return [in_jamo(grapheme) for grapheme in graphemes]

    def stored(self) -> dict[str, Any]:
        """Return the tokenizer as JSON values, without the fields that its version lacks."""
        fields = asdict(self).items()
        return {key: value for key, value in fields if ADDED_IN.get(key, 1) <= self.version}

    @classmethod
    def from_stored(cls, settings: Mapping[str, Any]) -> "Tokenizer":
        """Rebuild a tokenizer from what `stored` returned."""
        rules = tuple((written, tuple(phones)) for written, phones in settings["rules"])
        phrases = tuple(settings["phrases"])
        dotless = settings["dotless"]
        twins = tuple(Twin(*twin) for twin in settings["twins"])
        return cls(settings["version"], settings["letters"], phrases, rules, dotless, twins)

    def _is_in_word(self, chunk: str, at: int) -> bool:
        mark = chunk[at]
        if is_solid(mark) or mark in APOSTROPHES:
            return True
        before, after = chunk[at - 1 : at], chunk[at + 1 : at + 2]
        if before.isdigit() and (mark == "%" or (mark in NUMBER_MARKS and after.isdigit())):
            return True
        if mark in self.letters:
            # A click starts a syllable, so a last `!` is an exclamation mark.
            return mark != "!" or is_solid(chunk[at:].lstrip(mark)[:1])
        skipped = self.letters.replace(DIGITS, "") + "'"
        sides = (
            chunk[max(0, at - 4) : at].rstrip(skipped)[-1:],
            chunk[at + 1 : at + 5].lstrip(skipped)[:1],
        )
        joined = all(map(is_solid, sides))
        if mark in HYPHENS:
            return joined
        is_hebrew_acronym = mark == '"' and "א" <= before <= "ת" and "א" <= after <= "ת"
        spaced = not (is_unspaced(before) or is_unspaced(after))
        return is_hebrew_acronym or (mark in INNER_MARKS and joined and spaced)


def normalize(text: str) -> str:
    """Return text in NFC without invisible marks, with IPA `ɡ` as `g` and `’` as `'`."""
    return unicodedata.normalize("NFC", without_invisible(text).translate(_SAME))


def without_invisible(text: str) -> str:
    """Return text without direction marks, soft hyphens and zero-width spaces."""
    return text.translate(_VISIBLE)


def loosely(word: str) -> str:
    """Return a key shared by spellings that differ only in case, joiners or a mark's shape."""
    return word.translate(_LOOSE).casefold()


def is_solid(character: str) -> bool:
    """Return whether a character is not punctuation: a letter, accent, digit or symbol, say.

    The empty string is not solid.
    """
    return bool(character) and unicodedata.category(character)[0] != "P"


def is_numeral(word: str) -> bool:
    """Return whether a word is a number, such as 3.5 or 1990s.

    A digit is not enough, since in a word it may be a tone or a letter.
    """
    if any(map(str.isalpha, word)):
        return bool(_NUMERAL.search(word))
    return any(map(str.isdigit, word))


def _is_spaced_letter(character: str) -> bool:
    return (
        bool(character)
        and unicodedata.category(character)[0] in "LM"
        and not is_unspaced(character)
    )
