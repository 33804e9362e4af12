"""A folder's files, by recording, and which of them have been used."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

from sslspeech.data.formats.file_names import fold
from sslspeech.runtime.outputs import OutputFiles

# Subtitles name their language before the suffix, as in `talk.pt-BR.vtt`.
SUBTITLE_LANGUAGE = re.compile(r"\.[a-z]{2,3}(?:[-_]\w{2,8})?(?=\.(?:srt|vtt)$)")


class FileIndex:
    """An index of a folder's files, in which names match in any case and any normal form."""

    def __init__(self, root: Path, files: Iterable[Path]) -> None:
        self.root = root
        self.used: set[Path] = set()
        self.outputs = OutputFiles()
        self.files = [file for file in files if not file.name.startswith(".")]
        self._folders: dict[Path, dict[str, Path]] = {}
        for file in self.files:
            self._folders.setdefault(file.parent, {})[fold(file.name)] = file
        for named in self._folders.values():
            plain = {name: SUBTITLE_LANGUAGE.sub("", name) for name in named}
            uses = Counter(plain.values())  # Among several languages, none is known to be spoken.
            named |= {plain[name]: file for name, file in named.items() if uses[plain[name]] == 1}

    def beside(self, audio: Path, suffixes: Iterable[str]) -> list[Path]:
        """Return the files with these suffixes in place of the recording's own, or after it."""
        named = self._folders.get(audio.parent, {})
        stem, name = fold(audio.stem), fold(audio.name)
        return [file for x in suffixes if (file := named.get(stem + x) or named.get(name + x))]

    def take(self, audio: Path, suffix: str) -> Path | None:
        """Return the file beside a recording with that suffix, if any, and count it as used."""
        matches = self.beside(audio, [suffix])
        self.used.update(matches)
        return matches[0] if matches else None

    def unused(self) -> list[Path]:
        """Return the files that have not been used, in order."""
        return [file for file in self.files if file not in self.used]
