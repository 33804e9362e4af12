"""Public corpora by name: found under `$SSLSPEECH_DATA`, or downloaded where that is allowed."""

import io
import logging
import os
import subprocess
import urllib.request
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from sslspeech.data.corpora import debian
from sslspeech.errors import InputError
from sslspeech.runtime.cache import cache_folder
from sslspeech.runtime.files import staged

log = logging.getLogger(__name__)

WAVEFORM_FILE = "waveform-+noise.data"
WAVEFORM_URL = (
    f"https://archive.ics.uci.edu/ml/machine-learning-databases/waveform/{WAVEFORM_FILE}.Z"
)
TIMIT_SAMPLE_URL = (
    "https://raw.githubusercontent.com/nltk/nltk_data/gh-pages/packages/corpora/timit.zip"
)


@dataclass(frozen=True)
class NamedCorpus:
    """Where a corpus lives under the data folder, and how to get it.

    Attributes:
        folders: Tried in order. A download goes to the last.
        source: Tells a person where to get it.
        fetch: Fills a new folder with it.
        file: The corpus's file or subfolder, if it is not the whole folder.
    """

    folders: tuple[str, ...]
    source: str
    fetch: Callable[[Path], None]
    file: str = ""


def _download(url: str) -> bytes:
    with urllib.request.urlopen(url, timeout=30) as response:
        return bytes(response.read())


def _fetch_waveform(folder: Path) -> None:
    from unlzw3 import unlzw

    (folder / WAVEFORM_FILE).write_bytes(unlzw(_download(WAVEFORM_URL)))


def _unzip(url: str, folder: Path) -> None:
    """Unpack an archive whose files are all in one top folder, without that folder."""
    zipfile.ZipFile(io.BytesIO(_download(url))).extractall(folder)
    (top,) = folder.iterdir()
    top = top.rename(folder / ".top")
    for path in list(top.iterdir()):
        path.rename(folder / path.name)
    top.rmdir()


def _on_github(name: str, repository: str, inside: str = "") -> NamedCorpus:
    page = f"https://github.com/{repository}"
    return NamedCorpus((name,), page, partial(_unzip, f"{page}/archive/HEAD.zip"), inside)


def _in_debian(package: str, language: str, fetch: Callable[[str, Path], None]) -> NamedCorpus:
    source = "Debian's packages, with scripts/prepare_debian_corpora.py on a Debian system"
    return NamedCorpus((f"{package}-{language}",), source, partial(fetch, language), "corpus.csv")


DEBIAN_CORPORA = {
    "festvox_ru": NamedCorpus(
        ("festvox-ru",),
        "Debian's festvox-ru package (apt-get download festvox-ru; dpkg-deb -x FILE FOLDER)",
        lambda folder: debian.unpack(folder, "festvox-ru"),
    ),
    **{
        f"asterisk_{x}": _in_debian("asterisk", x, debian.fetch_asterisk)
        for x in debian.ASTERISK_LANGUAGES
    },
    **{
        f"fillets_{x}": _in_debian("fillets", x, debian.fetch_fillets)
        for x in debian.FILLETS_LANGUAGES
    },
}
CORPORA = {
    "waveform_uci": NamedCorpus(
        ("waveform",), f"{WAVEFORM_URL} (then uncompress it)", _fetch_waveform, WAVEFORM_FILE
    ),
    "timit": NamedCorpus(
        ("timit", "TIMIT", "timit-sample"),
        f"the Linguistic Data Consortium (LDC93S1), or its free sample from {TIMIT_SAMPLE_URL}",
        partial(_unzip, TIMIT_SAMPLE_URL),
    ),
    "an4": _on_github("an4", "cmusphinx/an4"),
    "mboshi": _on_github(
        "mboshi", "besacier/mboshi-french-parallel-corpus", "full_corpus_newsplit"
    ),
    "killkan": _on_github("killkan", "ctaguchi/killkan", "data"),
    "coffee": _on_github("coffee", "Picovoice/speech-to-intent-benchmark", "data/speech/clean"),
    **DEBIAN_CORPORA,
}


def locate(name: str, downloads: Path | None = None) -> Path:
    """Return the path of a named corpus. A missing one is downloaded, by default to the cache."""
    if name not in CORPORA:
        raise InputError(f"no corpus is named {name!r}; choose from {', '.join(CORPORA)}")
    corpus = CORPORA[name]
    downloads = downloads or cache_folder() / "data"
    root = os.environ.get("SSLSPEECH_DATA")
    bases = [Path(root).expanduser(), downloads] if root else [downloads]
    for base in bases:
        for folder in corpus.folders:
            if (path := base / folder / corpus.file).exists():
                return path

    target = downloads / corpus.folders[-1]
    log.info("downloading %s to %s", name, target)
    try:
        with staged(target, replacing=target.exists()) as draft:
            draft.mkdir()
            corpus.fetch(draft)
    except (OSError, ValueError, zipfile.BadZipFile, subprocess.CalledProcessError) as error:
        place = Path(root or "$SSLSPEECH_DATA", corpus.folders[0], corpus.file)
        raise InputError(
            f"{name} is not here, and could not be downloaded ({error}). "
            f"Get it from {corpus.source}, and put it at {place} or set data.path."
        ) from None
    return target / corpus.file
