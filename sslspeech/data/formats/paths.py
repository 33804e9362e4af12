"""Finding the file that a listing points to."""

import hashlib
import subprocess
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from sslspeech.errors import InputError
from sslspeech.runtime.files import cache_folder, staged


def find_file(name: str, listing: Path, where: str) -> Path:
    """`name`, relative to the listing's folder, that folder's parent, or the working directory."""
    spellings: Iterable[str] = dict.fromkeys(
        unicodedata.normalize(form, text)
        for text in (name, name.replace("\\", "/"))
        for form in ("NFC", "NFD")
    )
    for spelling in spellings:
        for base in (listing.parent, listing.parent.parent, Path.cwd()):
            with suppress(OSError, RuntimeError):  # Too long for a name, or no such user's home.
                if (found := base / Path(spelling).expanduser()).is_file():
                    return found
    raise InputError(f"{where}: there is no file {name!r}")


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
    path = cache_folder() / "piped" / f"{hashlib.sha256(result.stdout).hexdigest()[:32]}.wav"
    if not path.exists():
        with staged(path) as draft:
            draft.write_bytes(result.stdout)
    return path
