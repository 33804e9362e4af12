"""Finding the files that a listing names, also after the corpus or the listing was moved.

A path may be relative to the listing's folder, to that folder's parent, or to the working
directory. Failing that, it means the file whose own path ends most like it, in any case and with
any audio suffix. That search covers the nearest folder with audio, up to three levels above the
listing, but not a neighbour with listings of its own. A row is skipped if several files fit it
equally, or if its only fit is looser than the other rows' and so merely shares a lost file's name.
"""

import os
import re
import tempfile
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import product, takewhile
from pathlib import Path
from typing import NamedTuple

from sslspeech.data.audio import is_audio
from sslspeech.data.corpus import Corpus
from sslspeech.data.formats.file_names import fold
from sslspeech.data.subsets import subset_named
from sslspeech.errors import InputError, name_some

AUDIO_FOLDERS = ("clips", "wavs", "wav", "audio")
AUDIO_ENDINGS = ("", ".wav", ".flac", ".mp3")
LISTING_SUFFIXES = (".csv", ".tsv", ".json", ".jsonl", ".scp")
MOST_LEVELS_UP = 3
MOST_FOLDERS = 100_000  # A folder with more under it is a disk, and not a corpus.

Parts = tuple[str, ...]


class Fit(NamedTuple):
    """How well a file fits a listed path. A greater one fits better.

    Attributes:
        shared: The number of last parts that the two paths have in common.
        in_subset: A folder above the file is named for the listing's subset.
    """

    shared: int
    in_subset: bool
    same_suffix: bool


class Match(NamedTuple):
    """A listed path, and the files that fit it best."""

    listed: Parts
    fit: Fit
    files: list[Path]

    @property
    def start(self) -> Parts:
        """The parts of the listed path that the files' paths do not have."""
        return self.listed[: -self.fit.shared]


class ListedFiles:
    """The files that one listing names.

    A path may be relative to the listing's folder, its parent, the working directory or a usual
    folder of audio. Otherwise it means the file of the corpus whose path ends most like it.

    Args:
        names: All the paths in the listing. Together they tell a lost file from a moved one.
        corpus: Records where moved files were found.
    """

    def __init__(self, listing: Path, names: Iterable[str], corpus: Corpus) -> None:
        self.listing = listing
        self._corpus = corpus
        self._in_place = {name: self._as_listed(name) for name in dict.fromkeys(names)}

    def find(self, name: str, where: str, must_exist: bool = True) -> Path:
        """Return the file for one of the names, which stands at `where` in the listing."""
        if file := self._in_place.get(name):
            return file
        if name and not must_exist and len(self._moved.get(name) or ()) != 1:
            return self.listing.parent / name
        missing = f"{where}: there is no file {name!r}"
        if not (files := self._moved.get(name)):
            raise InputError(missing)
        if len(files) > 1:
            raise InputError(f"{missing}, and several fit it equally: {name_some(files, 4)}")
        return files[0]

    def _as_listed(self, name: str) -> Path | None:
        folder = self.listing.parent
        subfolders = (folder / subfolder for subfolder in AUDIO_FOLDERS)
        bases = (folder, folder.parent, Path.cwd(), *subfolders)
        spellings = dict.fromkeys(
            unicodedata.normalize(form, text)
            for text in (name, name.replace("\\", "/"))
            for form in ("NFC", "NFD")
        )
        for suffix, base, spelling in product(AUDIO_ENDINGS, bases, spellings):
            with suppress(OSError, RuntimeError):  # Too long for a name, or no such user's home.
                if (candidate := base / Path(spelling + suffix).expanduser()).is_file():
                    return candidate
        return None

    @cached_property
    def _moved(self) -> dict[str, list[Path]]:
        """The files that best fit each name that is not in place, unless they are other speech."""
        absent = {name: _parts(name) for name, file in self._in_place.items() if name and not file}
        by_name: dict[str, list[Path]] = {}
        for file in _files_of_corpus(self.listing, absent.values()):
            by_name.setdefault(_without_audio_suffix(fold(file.name)), []).append(file)
        matches = {
            name: _best_match(parts, files, subset_named(self.listing.stem))
            for name, parts in absent.items()
            if (files := by_name.get(_without_audio_suffix(parts[-1])))
        }
        matches = self._without_rival_claims(self._without_namesakes(matches))
        if folders := {x.files[0].parent for x in matches.values() if len(x.files) == 1}:
            reading = f"the files that it names were found under {os.path.commonpath(folders)}"
            self._corpus.explain(self.listing, reading)
        return {name: match.files for name, match in matches.items()}

    def _without_namesakes(self, matches: Mapping[str, Match]) -> dict[str, Match]:
        """Drop the matches that are looser than the listing's others, and so are of lost files."""
        starts = {match.start for match in matches.values()}
        for parts in (_parts(name) for name, file in self._in_place.items() if file):
            starts.add(parts[: max(1, len(parts) - 2)])
        has_own_folder = any(match.fit.in_subset for match in matches.values())
        return {
            name: match
            for name, match in matches.items()
            if starts.isdisjoint(match.start[:length] for length in range(len(match.start)))
            and (match.fit.in_subset or match.fit.shared > 1 or not has_own_folder)
        }

    def _without_rival_claims(self, matches: Mapping[str, Match]) -> dict[str, Match]:
        """Drop the matches whose one file another path of the listing means too."""
        claims = {
            (match.files[0], match.listed) for match in matches.values() if len(match.files) == 1
        }
        uses = Counter(file.resolve() for file, _ in claims)
        if claims:
            uses.update(file.resolve() for file in self._in_place.values() if file)
        return {
            name: match
            for name, match in matches.items()
            if len(match.files) > 1 or uses[match.files[0].resolve()] == 1
        }


def _best_match(listed: Parts, files: Sequence[Path], subset: str | None) -> Match:
    """Return those of `files`, which all have the listed file's stem, that fit its path best."""
    fits = {}
    for file in files:
        folders = [fold(part) for part in reversed(file.parent.parts)]
        pairs = zip(folders, reversed(listed[1:-1]), strict=False)
        shared = 1 + len(list(takewhile(lambda pair: pair[0] == pair[1], pairs)))
        in_subset = subset is not None and subset in map(subset_named, folders[:2])
        fits[file] = Fit(shared, in_subset, fold(file.name) == listed[-1])
    best = max(fits.values())
    return Match(listed, best, [file for file in files if fits[file] == best])


def _parts(name: str) -> Parts:
    """Split a path of any system, in lower case. The first part tells whether it is absolute."""
    anchor = "/" if re.match(r"[/\\~]|\w+:[/\\]", name) else "."
    return anchor, *(part for part in re.split(r"[/\\]", fold(name)) if part not in ("", "."))


def _without_audio_suffix(name: str) -> str:
    return name.rpartition(".")[0] if is_audio(Path(name)) else name


def _files_of_corpus(listing: Path, listed: Collection[Parts]) -> list[Path]:
    """Return the files under the nearest folder, from the listing's upward, that holds audio.

    The search never climbs to the home folder or the temporary one, which hold much else.
    """
    named = {part for parts in listed for part in parts}
    folders = Path(os.path.normpath(listing)).parents[: MOST_LEVELS_UP + 1]
    shared = Path("~").expanduser(), tempfile.gettempdir()
    for root in folders:
        if root != folders[0] and any(Path(x).is_relative_to(root) for x in shared):
            break
        files: list[Path] = []
        for count, in_folder in enumerate(_walk_corpus(root, folders[0], named)):
            if count > MOST_FOLDERS:
                return []
            files += in_folder
        if files:
            return sorted(files)
    return []


def _walk_corpus(root: Path, home: Path, named: Collection[str]) -> Iterator[list[Path]]:
    """Yield, for each folder under `root`, its audio and its files with a name that is listed.

    A folder with a listing of its own is another corpus, unless it is named in this listing or
    lies above or below this listing's folder, which is `home`.
    """
    visited = set()
    for name, subfolders, names in os.walk(root, followlinks=True):
        folder = Path(name)
        is_ours = folder.is_relative_to(home) or home.is_relative_to(folder)
        has_listing = any(name.lower().endswith(LISTING_SUFFIXES) for name in names)
        is_foreign = has_listing and not is_ours and fold(folder.name) not in named
        if is_foreign or folder.resolve() in visited:
            subfolders.clear()
            continue
        visited.add(folder.resolve())
        subfolders[:] = sorted(name for name in subfolders if name[0] != ".")
        files = (folder / name for name in names)
        yield [file for file in files if is_audio(file) or fold(file.name) in named]
