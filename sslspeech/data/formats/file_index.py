"""A folder's files, by recording, and which of them have been used."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

# Subtitles name their language before the suffix, as in `talk.pt-BR.vtt`.
SUBTITLE_LANGUAGE = re.compile(r"\.[a-z]{2,3}(?:[-_]\w{2,8})?(?=\.(?:srt|vtt)$)")


class FileIndex:
    """Names match in any case and any normal form."""

    def __init__(self, root: Path, files: Iterable[Path]) -> None:
        self.root, self.used = root, set[Path]()
        self.files = [file for file in files if not file.name.startswith(".")]
        self._by_name = {(file.parent, fold(file.name)): file for file in self.files}
        translations: dict[tuple[Path, str], list[Path]] = {}
        for (folder, name), file in self._by_name.items():
            if SUBTITLE_LANGUAGE.search(name):
                translations.setdefault((folder, SUBTITLE_LANGUAGE.sub("", name)), []).append(file)
        # Among several languages, nothing says which one is spoken.
        self._by_name = {k: x[0] for k, x in translations.items() if len(x) == 1} | self._by_name

    def find(self, audio: Path, suffix: str) -> Path | None:
        """The file with `suffix` in place of the recording's own, or after it."""
        names = (fold(audio.stem + suffix), fold(audio.name + suffix))
        return next(filter(None, (self._by_name.get((audio.parent, x)) for x in names)), None)

    def take(self, audio: Path, suffix: str) -> Path | None:
        """`find`, and count the file as used."""
        if found := self.find(audio, suffix):
            self.used.add(found)
        return found

    def unused(self) -> list[Path]:
        """In order."""
        return [file for file in self.files if file not in self.used]


def fold(name: str) -> str:
    """Equal for names that a file system may take for the same."""
    return unicodedata.normalize("NFC", name).lower()
