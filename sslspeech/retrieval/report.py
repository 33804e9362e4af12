"""A page on which the hits of a search can be played."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any

from sslspeech.data.corpus import Utterance
from sslspeech.evaluation.clips import Clip
from sslspeech.evaluation.report import Marked, Report, Table, clock
from sslspeech.retrieval.catalog import Catalog
from sslspeech.retrieval.concordance import MACHINE
from sslspeech.retrieval.hits import Hit

CONTEXT = 1.0  # Seconds on each side.
MAX_PLAYED = 500


def hit_report(index: Catalog[Any], hits: Sequence[Hit], spoken: Sequence[Utterance]) -> Report:
    """Return a report with a table of playable hits for each query.

    The audio is copied into the page, and must still be where it was indexed.
    """
    groups = [
        (query, list(query_hits)) for query, query_hits in groupby(hits, lambda hit: hit.query)
    ]
    hits_per_query = max(1, MAX_PLAYED // max(1, len(groups)))
    tables = []
    for query, query_hits in groups:
        examples = [u for u in spoken if u.id == query] or spoken
        clip = Clip.of((u, u.start, u.end or math.inf) for u in examples)
        rows: list[list[object]] = []
        if examples:
            rows.append(["the query", "", "", "", clip, ""])
        rows += [_row(index, hit) for hit in query_hits[:hits_per_query]]
        header = ["recording", "speaker", "time", "score", "the hit", "in context"]
        if index.texts:
            header += ["words"]
        rows = [[*row, ""][: len(header)] for row in rows]  # Pad or cut to the header's width.
        caption = (
            f"The first {hits_per_query} of {len(query_hits)}."
            if len(query_hits) > hits_per_query
            else ""
        )
        tables.append(Table(query, header, rows, caption))
    facts = {"Index": f"{len(index.ids):,} utterances, {index.seconds / 60:.1f} min"}
    return Report("Search results", facts, tables)


def _row(index: Catalog[Any], hit: Hit) -> list[object]:
    """Return a hit's cells. Its recording and its words may wrap, and the rest never do."""
    utterance = index.utterance(hit.id)
    start, end = hit.recording_start, hit.recording_end
    clips = (Clip.of([(utterance, start - margin, end + margin)]) for margin in (0.05, CONTEXT))
    stretches = [(hit.before, False), (hit.match, bool(hit.match)), (hit.after, False)]
    if hit.source == MACHINE:
        stretches.append(("(machine)", False))
    # The folder tells apart recordings of one name, as in a folder for each speaker.
    recording = Marked([(f"{hit.audio.parent.name}/{hit.audio.name}", False)])
    speaker = "" if utterance.speaker == hit.id else utterance.speaker
    return [recording, speaker, clock(start, 2), f"{hit.score:.3f}", *clips, Marked(stretches)]
