"""The one place where users' text files are decoded."""

import codecs
import gzip
import logging
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path

from sslspeech.data.encodings import (
    OPTION,
    common_code_page,
    evident_encoding,
    known_words,
    readings,
)
from sslspeech.errors import InputError

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 1 << 31
GZIP_MARK = b"\x1f\x8b"
# What a broken archive raises. zipfile's NotImplementedError is for an unknown compression.
DAMAGE = (OSError, EOFError, ValueError, NotImplementedError, zlib.error, zipfile.BadZipFile)


def read_text(path: Path, encoding: str | None = None) -> str:
    """Read a text file, gzipped or not, as NFC with `\\n` line ends.

    Unicode is recognized, and so is a declared encoding. Any other file is in `encoding`; without
    one, its code page is guessed, with a warning.
    """
    text = read_verbatim(path, encoding).replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\x1a"))


def read_verbatim(path: Path, encoding: str | None = None) -> str:
    """Decode a file as `read_text` does, but keep its line ends and its normal form."""
    raw = _read_bytes(path)
    name = evident_encoding(raw, encoding) or _guess_code_page(raw, path)
    try:
        text = raw.decode(name)
    except LookupError:
        raise InputError(f"unknown encoding {name!r}") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{path}, line {line}: not valid {name} ({error.reason}); mend it, or {OPTION}"
        ) from None
    if "\0" in text:
        raise InputError(f"{path} is not a text file")
    return text.removeprefix("\ufeff")


def shared_encoding(
    files: Iterable[Path], lexicon: Path | None = None, words: Collection[str] = ()
) -> str | None:
    """Guess one code page for those files that are not Unicode, or return None if all are.

    The other files, `lexicon` and `words` are evidence. A doubtful guess is refused.
    """
    legacy: dict[Path, bytes] = {}
    others: list[Path] = []
    for path in dict.fromkeys([*files, *filter(None, [lexicon])]):
        with suppress(InputError):  # Reading it will say what is wrong.
            if not (raw := _read_bytes(path)).isascii():
                if evident_encoding(raw):
                    others.append(path)
                elif b"\0" not in raw:
                    legacy[path] = raw
    if not legacy:
        return None
    known = known_words(" ".join(words))
    for path in others:
        with suppress(InputError):
            text = read_text(path)
            if path == lexicon:  # Only its words, without their phones.
                text = re.sub(r"(?<=\S)[ \t].*", "", text)
            known |= known_words(text)
    return common_code_page(legacy, known)


def read_head(path: Path) -> str:
    """Return the start of a file in any encoding. Only its ASCII characters are sure."""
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


def _guess_code_page(raw: bytes, path: Path) -> str:
    if b"\0" in raw:
        raise InputError(f"{path} is not a text file")
    best = readings([raw])[0]
    log.warning("%s is not UTF-8; reading it as %s. If that is wrong, %s.", path, best, OPTION)
    return best.page
