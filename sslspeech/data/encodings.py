"""Telling a text's encoding: from its marks, from its bytes, or by a guess from a whole corpus."""

import codecs
import logging
import math
import re
import unicodedata
from collections.abc import Collection, Mapping
from contextlib import suppress
from itertools import islice, zip_longest
from pathlib import Path
from typing import NamedTuple

from sslspeech.data.code_pages import log_likelihoods, log_sum
from sslspeech.errors import InputError, name_some

log = logging.getLogger(__name__)

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
XML_DECLARATION = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']((?!utf|UTF)[\w-]+)")
NON_ASCII = re.compile(r"[^\x00-\x7f]")
# No code page uses a byte below `0` as the second of a pair.
WORD = re.compile(rb"[\x30-\xff]{1,200}")
SAMPLED_BYTES = 6000  # Of distinct words, from which a code page is guessed.
SAMPLED_FILES = 100  # The most that are each checked against that guess.
CONFIDENT = 0.95
OUTLIER_ODDS = 20.0  # The log-odds by which one file must prefer another page than the corpus's.
OPTION = "set data.encoding or --encoding"


class Reading(NamedTuple):
    """A code page, how some words look in it, and the probability that it is right."""

    page: str
    words: list[str]
    probability: float

    def __str__(self) -> str:
        return f"{self.page} ({' '.join(self.words)[:40]!r})"


def evident_encoding(raw: bytes, fallback: str | None = None) -> str | None:
    """Return the encoding that a text declares or shows, or else `fallback`, which may be None."""
    if marked := next((name for mark, name in BYTE_ORDER_MARKS if raw.startswith(mark)), None):
        return marked
    if fallback and fallback.lower().startswith("utf"):
        return fallback
    head = raw[:4096]
    if head.count(0) > len(head) // 8:
        return "utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"
    if raw.isascii():
        return fallback or "utf-8"
    with suppress(UnicodeDecodeError):
        return fallback if _is_chance(raw.decode("utf-8"), fallback) else "utf-8"
    if declared := XML_DECLARATION.match(head):
        return declared[1].decode()
    text = raw.decode("utf-8", "replace")
    is_damaged = len(NON_ASCII.findall(text)) >= 3 * text.count("\ufffd")
    return fallback or ("utf-8" if is_damaged and len(raw) > 24 else None)


def readings(texts: Collection[bytes], known: Collection[str] = ()) -> list[Reading]:
    """Return the different ways to read `texts`, the likeliest first."""
    words = _sample(texts, SAMPLED_BYTES)
    scores = log_likelihoods(words, known)
    alike: dict[tuple[str, ...], list[str]] = {}
    # Pages that differ only in rare words are still told apart.
    high_bytes = bytes(sorted({x for text in texts for x in set(text) if x > 127}))
    for page in sorted(scores, key=lambda page: -scores[page]):
        shown = (word.decode(page, "replace") for word in (*words, high_bytes))
        alike.setdefault(tuple(shown), []).append(page)
    total = log_sum(scores.values())
    candidates = [
        Reading(pages[0], list(shown[:-1]), sum(math.exp(scores[x] - total) for x in pages))
        for shown, pages in alike.items()
    ]
    return sorted(candidates, key=lambda reading: -reading.probability)


def common_code_page(texts: Mapping[Path, bytes], known: Collection[str]) -> str:
    """Return the one code page of all these files, with a warning. A doubtful one is refused."""
    names = name_some(texts, 3)
    best, *others = readings(list(texts.values()), known)
    if best.probability < CONFIDENT:
        choices = " or ".join(map(str, [best, *others[:1]]))
        raise InputError(f"{names}: not Unicode, and could be {choices}; {OPTION}")
    checked = islice(texts.items(), SAMPLED_FILES) if len(texts) > 1 else ()
    for path, raw in checked:
        scores = log_likelihoods(_sample([raw], 200))
        if max(scores.values()) - scores[best.page] > OUTLIER_ODDS:
            outlier = readings([raw])[0]
            raise InputError(
                f"{path} looks like {outlier}, but other files like {best}; "
                f"save them as UTF-8, or {OPTION}"
            )
    log.warning("%s: not Unicode, so read as %s. If that is wrong, %s.", names, best, OPTION)
    return best.page


def known_words(text: str) -> set[str]:
    """Return the words of a Unicode text that could tell one code page from another."""
    words = re.findall(r"\w+", unicodedata.normalize("NFC", text).lower())
    return {word for word in words if not word.isascii()}


def _is_chance(text: str, page: str | None) -> bool:
    """Return whether valid UTF-8 is likelier a few Chinese, Japanese or Korean characters."""
    if not page or len(text) > 1000 or len(non_ascii := NON_ASCII.findall(text)) > 4:
        return False
    with suppress(UnicodeError, LookupError):
        is_paired = len(text.encode().decode(page)) == len(text)
        is_accent = re.search(r"[a-z][^\0-~]|[^\0-~][a-z]", text)
        return is_paired and max(non_ascii) < "\u0800" and not is_accent
    return False


def _sample(texts: Collection[bytes], size: int) -> list[bytes]:
    """Return about `size` bytes of distinct words that are not ASCII, from each text in turn."""
    by_text = ((x[0] for x in WORD.finditer(text) if not x[0].isascii()) for text in texts)
    interleaved = (word for row in zip_longest(*by_text) for word in row if word)
    words: dict[bytes, None] = {}
    for word in islice(interleaved, 100 * size):
        if word not in words:
            size -= len(word)
        words[word] = None
        if size <= 0:
            break
    return list(words)
