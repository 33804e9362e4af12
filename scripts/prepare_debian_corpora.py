"""Fetch and list the speech corpora that come as Debian packages.

    python scripts/prepare_debian_corpora.py [FOLDER]

Without FOLDER they go to the cache, where experiments also look. With it, point $SSLSPEECH_DATA
there. Each corpus has its terms under usr/share/doc.
"""

import argparse
from pathlib import Path

from sslspeech.data.corpora.named import DEBIAN_CORPORA, locate
from sslspeech.errors import plain_errors


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", nargs="?", type=Path)
    folder = parser.parse_args().folder
    with plain_errors():
        for name in DEBIAN_CORPORA:
            print(f"{name}: {locate(name, folder)}")


if __name__ == "__main__":
    main()
