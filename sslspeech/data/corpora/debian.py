"""Speech in Debian's packages, unpacked and listed as tables of utterances."""

import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

from sslspeech.data.formats.csv_output import format_csv
from sslspeech.data.text import read_text

ASTERISK_LANGUAGES = ("en", "es", "fr", "ru")  # Of the telephone prompts.
FILLETS_LANGUAGES = ("cs", "nl")  # Of the game's dialogue.
LUA_STRING = r'\s*"((?:[^"\\]|\\.)*)"\s*'
LUA_DIALOG = re.compile(
    rf"dialogId\({LUA_STRING},{LUA_STRING},{LUA_STRING}\)\s*dialogStr\({LUA_STRING}\)"
)
MAIN_VOICES = ("font_small", "font_big")  # The two fish. Other characters change with the level.

Row = tuple[str, Path, str, str]  # The id, the audio, the text and the speaker.


def unpack(folder: Path, *packages: str) -> None:
    """Download packages, and unpack them into `folder` without installing them."""
    if not shutil.which("apt-get"):
        raise OSError("this system has no apt-get")
    subprocess.run(["apt-get", "download", *packages], cwd=folder, check=True, capture_output=True)
    for package in folder.glob("*.deb"):
        subprocess.run(["dpkg-deb", "-x", package, folder], check=True, capture_output=True)
        package.unlink()


def fetch_asterisk(language: str, folder: Path) -> None:
    """Download Asterisk's telephone prompts, in one voice, and list them in `corpus.csv`."""
    unpack(folder, f"asterisk-core-sounds-{language}", f"asterisk-core-sounds-{language}-wav")
    _write_table(folder, asterisk_rows(folder, language))


def fetch_fillets(language: str, folder: Path) -> None:
    """Download the acted dialogue of the game Fish Fillets, and list it in `corpus.csv`."""
    unpack(folder, "fillets-ng-data", f"fillets-ng-data-{language}")
    _write_table(folder, fillets_rows(folder, language))


def asterisk_rows(folder: Path, language: str) -> Iterator[Row]:
    """Yield a row for each of Asterisk's prompts, from its lines of `name: text`.

    A prompt with brackets is left out: it is a tone, or is not said as written.
    """
    (voice,) = folder.glob(f"usr/share/asterisk/sounds/{language}_*")
    (listing,) = folder.glob(f"usr/share/doc/asterisk-core-sounds-{language}/core-sounds-*.txt*")
    prompts = dict(line.partition(":")[::2] for line in read_text(listing).split("\n"))
    for name, text in prompts.items():
        audio = voice / f"{name.strip()}.wav"
        if text.strip() and not re.search(r"[\[(<*#]", text) and audio.is_file():
            yield f"{language}-{name.strip().replace('/', '-')}", audio, text.strip(), voice.name


def fillets_rows(folder: Path, language: str) -> Iterator[Row]:
    """Yield a row for each spoken line in the levels' Lua scripts, which are read and never run."""
    game = folder / "usr/share/games/fillets-ng"
    for script in sorted(game.glob(f"script/*/dialogs_{language}.lua")):
        level = script.parent.name
        lines = {
            name: (font, text) for name, font, _, text in LUA_DIALOG.findall(read_text(script))
        }
        for name, (font, text) in lines.items():
            audio = game / "sound" / level / language / f"{name}.ogg"
            if re.search(r"\w", text) and audio.is_file():
                speaker = font if font in MAIN_VOICES else f"{level}-{font}"
                yield f"{level}-{name}", audio, re.sub(r"\\n|\\", " ", text), speaker


def _write_table(folder: Path, rows: Iterator[Row]) -> None:
    listed = ((name, audio.relative_to(folder).as_posix(), *rest) for name, audio, *rest in rows)
    table = format_csv(("id", "audio", "text", "speaker"), listed)
    (folder / "corpus.csv").write_text(table, encoding="utf-8")
