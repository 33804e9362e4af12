"""Names of files, which differ between systems in case, in normal form and in encoding."""

import os
import re
import sys
import unicodedata
from pathlib import Path


def fold(name: str) -> str:
    """Return a form that is equal for names that a file system may take for the same."""
    return unicodedata.normalize("NFC", name).lower()


def legible(name: str) -> str:
    """Return a file's name as text. Bytes that the system could not decode are read once more."""
    if not any("\udc80" <= character <= "\udcff" for character in name):
        return name
    raw = os.fsencode(name)
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        return raw.decode("latin-1")


def for_libsndfile(path: Path) -> str | bytes:
    """Return a path in the form in which soundfile opens any name on this system."""
    return str(path) if sys.platform == "win32" else os.fsencode(path)


def path_inside(folder: Path, name: str, suffix: str) -> Path:
    """Return the file for an id. Its slashes make subfolders, but nothing leads out of `folder`."""
    parts = [re.sub(r'^\.+$|[\x00-\x1f:*?"<>|]', "_", x) for x in re.split(r"[/\\]", name) if x]
    *parents, last = parts or ["_"]
    return folder.joinpath(*parents, last + suffix)
