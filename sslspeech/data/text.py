"""The one place where users' text files are decoded."""

import codecs
import gzip
import logging
import re
import unicodedata
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

from sslspeech.errors import InputError

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 1 << 31
GZIP_MARK = b"\x1f\x8b"
DAMAGE = (OSError, EOFError, ValueError, NotImplementedError, zlib.error, zipfile.BadZipFile)
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Most likely first: among equally plausible readings, the earliest wins.
LATIN_PAGES = ("cp1252", "cp1250", "cp1254", "cp1257", "mac_roman")
CODE_PAGES = (
    *LATIN_PAGES,
    *("cp1251", "koi8_r", "cp866", "cp1253", "cp1255", "cp1256"),
    *("cp932", "gb18030", "big5", "cp949"),
)
NON_ASCII = re.compile(r"[^\x00-\x7f]")


def read_text(path: Path, encoding: str | None = None) -> str:
    """Read a text file, gzipped or not, as NFC with `\\n` line ends.

    A byte-order mark decides the encoding. Without one, `encoding` does; failing that UTF-8 and
    UTF-16 are recognized, and a legacy code page is guessed, with a warning.
    """
    raw = _read_bytes(path)
    marked = next((name for mark, name in BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    name = marked or encoding or _detect_encoding(raw, path)
    try:
        text = raw.decode(name)
    except LookupError:
        raise InputError(f"unknown encoding {name!r}") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not valid {name} ({error.reason})") from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\x1a")
    return unicodedata.normalize("NFC", text)


def read_head(path: Path) -> str:
    """The start of a file in any encoding, in which only the ASCII characters are sure."""
    with suppress(OSError), path.open("rb") as stream:
        head = stream.read(2000).replace(b"\0", b"")
        return head.lstrip(codecs.BOM_UTF8 + codecs.BOM_UTF16_LE).decode("latin-1")
    return ""


def require_small_enough(path: Path) -> None:
    """Refuse a text or a table that is too large, as it stands or unpacked, without holding it."""
    size = path.stat().st_size
    with path.open("rb") as stream, suppress(*DAMAGE):  # Reading it will say what is wrong.
        if size <= MAX_TEXT_BYTES and zipfile.is_zipfile(stream):
            size = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
        elif stream.seek(0) == 0 and stream.peek(2).startswith(GZIP_MARK):
            with gzip.open(stream) as unpacked:
                while size <= MAX_TEXT_BYTES and unpacked.read(1 << 20):
                    size = unpacked.tell()
    if size > MAX_TEXT_BYTES:
        limit = f"{MAX_TEXT_BYTES >> 30} GiB"
        raise InputError(f"{path} is over the limit of {limit} for a text file or a table")


def _read_bytes(path: Path) -> bytes:
    try:
        require_small_enough(path)
        raw = path.read_bytes()
        return gzip.decompress(raw) if raw.startswith(GZIP_MARK) else raw
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {reason}") from None


def _detect_encoding(raw: bytes, path: Path) -> str:
    head = raw[:4096]
    if head.count(0) > len(head) // 8:
        return "utf-16-le" if head[1::2].count(0) > head[0::2].count(0) else "utf-16-be"
    try:
        raw.decode("utf-8")
    except UnicodeDecodeError:
        # Legacy text is almost never valid UTF-8 by chance, so this is UTF-8 with a bad byte.
        text = raw.decode("utf-8", "replace")
        damaged = text.count("\ufffd")
        if len(NON_ASCII.findall(text)) < 3 * damaged:
            return _guess_code_page(raw, path)
    return "utf-8"


def _guess_code_page(raw: bytes, path: Path) -> str:
    from charset_normalizer import from_bytes

    if b"\0" in raw:
        raise InputError(f"{path} is not a text file")
    # Digits and separators say nothing of the language, so judge the other words alone.
    fields = raw[: 1 << 22].translate(bytes.maketrans(b",;\t", b"   ")).split()
    sample = b" ".join(dict.fromkeys(word for word in fields if not word.isascii()))
    # Accents come one or two at a time; other scripts fill whole words with high bytes.
    pages = CODE_PAGES if re.search(rb"[\x80-\xff]{3}", sample) else LATIN_PAGES
    matches = from_bytes(sample or raw, cp_isolation=list(pages), threshold=1.0)
    ranked = sorted(
        (round(match.chaos, 1), -round(match.coherence, 1), CODE_PAGES.index(name))
        for match in matches
        for name in match.could_be_from_charset
        if name in pages
    )
    guess = CODE_PAGES[ranked[0][-1]] if ranked else "latin-1"
    log.warning(
        "%s is not UTF-8; reading it as %s (%r). If that is wrong, set the encoding.",
        path,
        guess,
        sample.decode(guess, "replace")[:40],
    )
    return guess
