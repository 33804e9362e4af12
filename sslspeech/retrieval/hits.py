"""What a search returns."""

from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from sslspeech.data.formats.csv_output import format_csv


class _HitFields(NamedTuple):
    query: str
    id: str
    start: float
    end: float
    score: float


class Hit(_HitFields):
    """Where a query was found in utterance `id`, in seconds. A higher score is better.

    It unpacks into `query`, `id`, `start`, `end` and `score`. Those times count from the start of
    the utterance in a lattice index, and from that of the recording in an encoder index.

    Attributes:
        audio: The recording.
        recording_start: The hit's start in that recording, whatever the kind of index.
        recording_end: Its end there.
        match: The words that it covers, where the index has any, and `before` and `after` those
            on either side.
        source: Of those words: `transcript` if a person wrote them, and else `machine`.
    """

    audio: Path
    recording_start: float
    recording_end: float
    before = match = after = source = ""

    def located(self, audio: Path, origin: float) -> "Hit":
        """Set this hit's recording, where its times count from second `origin`, and return it."""
        self.audio = audio
        self.recording_start = round(origin + self.start, 3)
        self.recording_end = round(origin + self.end, 3)
        return self


def format_hits(hits: Iterable[Hit], with_words: bool) -> str:
    """Return the CSV that `sslspeech search` prints."""
    word_columns = ("source", "before", "match", "after") if with_words else ()
    header = (*Hit._fields, "audio", "recording_start", "recording_end", *word_columns)
    rows = (
        (
            hit.query,
            hit.id,
            f"{hit.start:.2f}",
            f"{hit.end:.2f}",
            f"{hit.score:.5f}",
            str(hit.audio),
            f"{hit.recording_start:.2f}",
            f"{hit.recording_end:.2f}",
            *(getattr(hit, name) for name in word_columns),
        )
        for hit in hits
    )
    return format_csv(header, rows)
