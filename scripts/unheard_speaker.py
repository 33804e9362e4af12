"""Divide Mboshi so that one of its three speakers is heard only without transcripts.

    python scripts/unheard_speaker.py FOLDER

The folder gets three tables, for `data.path`, `data.unlabeled` and `data.test_path`. The first has
the other two speakers, the last has only that one, and the untranscribed speech has all three.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from sslspeech.data.corpora.named import locate
from sslspeech.data.corpus import Utterance
from sslspeech.data.formats.csv_output import format_csv
from sslspeech.data.readers import read_speech
from sslspeech.data.splits import within_minutes
from sslspeech.runtime.outputs import OutputFiles

SPEAKER = "kouarata"
TRANSCRIBED_MINUTES = 12
TEST_MINUTES = 8
UNTRANSCRIBED_MINUTES = 20  # Of that speaker, and as many of the others.


def two_parts(utterances: Sequence[Utterance], minutes: float) -> tuple[list[Utterance], ...]:
    """Draw so many minutes, and then `UNTRANSCRIBED_MINUTES` more."""
    both = within_minutes(utterances, minutes + UNTRANSCRIBED_MINUTES, seed=0)
    first = within_minutes(both, minutes, seed=0)
    return first, both[len(first) :]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    spoken = [u for u in read_speech(locate("mboshi")).utterances if u.text]
    test, own = two_parts([u for u in spoken if u.speaker == SPEAKER], TEST_MINUTES)
    others = [u for u in spoken if u.speaker != SPEAKER]
    transcribed, further = two_parts(others, TRANSCRIBED_MINUTES)
    untranscribed = [u.unlabeled() for u in (*own, *further)]
    tables = {"transcribed": transcribed, "untranscribed": untranscribed, "unheard": test}
    files = OutputFiles()
    for name, utterances in tables.items():
        rows = [(u.audio.absolute(), u.text or "", u.speaker) for u in utterances]
        print(files.write(folder / f"{name}.csv", format_csv(("audio", "text", "speaker"), rows)))


if __name__ == "__main__":
    main()
