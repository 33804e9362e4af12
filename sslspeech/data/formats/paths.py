"""Walking a corpus's files, naming its recordings, and running its pipes."""

import os
import subprocess
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from sslspeech.data.formats.file_names import legible
from sslspeech.errors import InputError
from sslspeech.runtime.cache import keep_input


def piped_file(command: str, allowed: bool, where: str) -> Path:
    """Run a shell command that writes audio to stdout, and keep its output in the cache."""
    if not allowed:
        raise InputError(
            f"{where} is a shell command; if you trust it, set data.allow_pipes=true "
            "(or pass --allow-pipes)"
        )
    result = subprocess.run(command, shell=True, capture_output=True, stdin=subprocess.DEVNULL)
    if result.returncode:
        reason = result.stderr.decode(errors="replace")[-200:]
        raise InputError(f"{where}: the command failed: {reason}")
    return keep_input(result.stdout)


def walk(root: Path) -> list[Path]:
    """Return all files under `root`, sorted, following links once and skipping hidden folders."""
    files = []
    visited = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        real = Path(folder).resolve()
        if real in visited:
            subfolders.clear()
        else:
            subfolders[:] = sorted(name for name in subfolders if name[0] != ".")
            files += [Path(folder, name) for name in names]
        visited.add(real)
    return sorted(files)


def recording_ids(recordings: Sequence[Path], root: Path) -> list[str]:
    """Return a distinct id for each recording.

    That is its stem; where that is shared, its relative path; and then that with its suffix.
    """
    distinct = list(dict.fromkeys(recordings))
    forms = [
        (relative.stem, relative.with_suffix("").as_posix(), relative.as_posix())
        for relative in (Path(os.path.relpath(audio, root)) for audio in distinct)
    ]
    uses = [Counter(form[level] for form in forms) for level in range(3)]
    ids = [
        next(name for name, counts in zip(form, uses, strict=True) if counts[name] == 1)
        for form in forms
    ]
    by_path = dict(zip(distinct, ids, strict=True))
    return [unicodedata.normalize("NFC", legible(by_path[audio])) for audio in recordings]
