"""The one tokenizer for transcripts, and the rules by which spellings match."""

import re
import unicodedata

SILENCE = "<sil>"
# Markup such as <noise>, [laughs] or ++UH++: a sound that is not a word.
TAG = re.compile(r"<[^<>]+>|\[[^\[\]]+\]|\{[^{}]+\}|\+\+[^+]+\+\+")
_CHUNK = re.compile(rf"(?:{TAG.pattern})(?![^\s\W])|\S+")
SILENCE_TAGS = {"<sil>", "<s>", "</s>", "<eps>", "!sil", "[sil]", "[silence]", "<silence>"}
_SAME = str.maketrans({"ɡ": "g", "’": "'", "\u200b": None, "\xad": None})


def normalize(text: str) -> str:
    """NFC, with IPA `ɡ` as `g` and the curly apostrophe as the straight one."""
    return unicodedata.normalize("NFC", text.translate(_SAME))


def chunks(text: str) -> list[str]:
    """Split at spaces, keeping a tag whole even if it holds some."""
    return [chunk.replace(" ", "_") for chunk in _CHUNK.findall(normalize(text))]


def without_punctuation(chunk: str) -> list[str]:
    """The words in a chunk. Apostrophes stay, because many orthographies use them as letters."""
    if TAG.fullmatch(chunk):
        return [chunk]
    spaced = "".join(
        " " if unicodedata.category(c)[0] == "P" and c not in "'-_" else c for c in chunk
    )
    return [word.strip("-_") for word in spaced.split() if word.strip("-_'")]


def graphemes(word: str) -> list[str]:
    """A word's letters in lower case, each with its combining marks."""
    letters: list[str] = []
    for character in unicodedata.normalize("NFC", word.lower()):
        if letters and unicodedata.combining(character):
            letters[-1] += character
        elif character not in "-_" and unicodedata.category(character) != "Cf":
            letters.append(character)
    return letters
