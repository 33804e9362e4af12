"""The one place where users' text files are decoded."""

import codecs
import gzip
import json
import re
import unicodedata
import zipfile
import zlib
from contextlib import suppress
from pathlib import Path

from sslspeech.errors import CorpusWideError, InputError

MAX_TEXT_BYTES = 1 << 31
GZIP_MARK = b"\x1f\x8b"
# What a broken archive raises. zipfile's NotImplementedError is for an unknown compression.
DAMAGE = (OSError, EOFError, ValueError, NotImplementedError, zlib.error, zipfile.BadZipFile)
XML_DECLARATION = re.compile(rb"\s*<\?xml[^>]*encoding=[\"']((?!utf|UTF)[\w-]+)")
OPTION = "data.encoding or --encoding"


def read_text(path: Path, encoding: str | None = None) -> str:
    """Read a text file, gzipped or not, as NFC with `\\n` line ends.

    Args:
        encoding: The code page of a file that is not UTF-8, UTF-16 or UTF-32, and is not XML that
            declares its own.

    Raises:
        CorpusWideError: If the file is in none of those. A code page is never guessed.
    """
    text = read_verbatim(path, encoding).replace("\r\n", "\n").replace("\r", "\n")
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").rstrip("\x1a"))


def read_verbatim(path: Path, encoding: str | None = None) -> str:
    """Decode a file as `read_text` does, but keep its line ends and its normal form."""
    raw = _read_bytes(path)
    names: list[str] = [json.detect_encoding(raw)]
    declared = XML_DECLARATION.match(raw)
    if names == ["utf-8"] and (page := declared[1].decode() if declared else encoding):
        names.insert(0, page)
    texts = []
    faults = []
    for name in names:
        try:
            texts.append(raw.decode(name))
        except LookupError:
            raise CorpusWideError(f"{path}: unknown encoding {name!r}; see {OPTION}") from None
        except UnicodeDecodeError as error:
            line = raw.count(b"\n", 0, error.start) + 1
            faults.append(f"{path}, line {line}: not valid {name}")
    if not texts and b"\0" not in raw:
        raise CorpusWideError(f"{faults[0]}; save it as UTF-8, or name its code page with {OPTION}")
    # UTF-8 that is read as a code page comes out longer. So of two readings, the shorter is right.
    if not texts or "\0" in (text := min(texts, key=len)):
        raise InputError(f"{path} is not a text file; if it is, name its encoding with {OPTION}")
    return text.removeprefix("\ufeff")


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
