"""How often a legacy code page is guessed right, refused as doubtful, or guessed wrong.

The texts are short messages from the translations that a Linux system has installed.
"""

import argparse
import gettext
import random
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

from sslspeech.data.encodings import CONFIDENT, readings

PAGES = {
    **dict.fromkeys(("fr", "es", "de", "pt_BR", "sv", "it"), "cp1252"),
    **dict.fromkeys(("cs", "pl", "hu"), "cp1250"),
    **{"tr": "cp1254", "lt": "cp1257", "ru": "cp1251", "uk": "cp1251", "el": "cp1253"},
    **{"he": "cp1255", "ar": "cp1256", "th": "cp874"},
    **{"zh_CN": "gbk", "zh_TW": "big5", "ko": "cp949", "ja": "cp932"},
}
FILE_COUNTS, TRIALS = (1, 3, 10), 40


def messages(folder: Path, page: str) -> list[str]:
    """Those of 5 to 49 characters that are not ASCII, and hold no code."""
    found = []
    for catalog in sorted(folder.glob("LC_MESSAGES/*.mo")):
        with suppress(OSError, ValueError, LookupError), catalog.open("rb") as stream:
            texts = vars(gettext.GNUTranslations(stream))["_catalog"].values()
            found += [] if catalog.name.startswith("iso_") else list(texts)
    short = (x for x in found if re.fullmatch(r"[^%_<\n=/-]{5,49}", x) and not x.isascii())
    return [text for text in short if text.encode(page, "replace").decode(page) == text]


def outcome(texts: list[str], page: str) -> str:
    """For a corpus with each text as a file."""
    files = [text.encode(page) for text in texts]
    best = readings(files)[0]
    if best.probability < CONFIDENT:
        return "refused"
    return "right" if [raw.decode(best.page, "replace") for raw in files] == texts else "wrong"


def main() -> None:
    """Print the outcomes for corpora of each size."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--locales", type=Path, default=Path("/usr/share/locale"))
    parser.add_argument("--seed", type=int, default=7)
    arguments = parser.parse_args()
    draws, counts = random.Random(arguments.seed), {n: Counter[str]() for n in FILE_COUNTS}
    for language, page in PAGES.items():
        if len(texts := messages(arguments.locales / language, page)) < max(FILE_COUNTS):
            print(f"{language} is not installed")
            continue
        for size, own in counts.items():
            own.update(outcome(draws.sample(texts, size), page) for _ in range(TRIALS))
    for size, own in counts.items():
        print(f"{size} file(s):", *(f"{own[x]} {x};" for x in ("right", "refused", "wrong")))


if __name__ == "__main__":
    main()
