"""A page on which the hits of a search can be played."""

import math
from collections.abc import Sequence
from itertools import groupby
from typing import Any

from sslspeech.data.corpus import Utterance
from sslspeech.evaluation.clips import Clip
from sslspeech.evaluation.report import Report, Table
from sslspeech.retrieval.catalog import Catalog
from sslspeech.retrieval.hits import Hit

CONTEXT = 1.0  # Seconds on each side.
MAX_PLAYED = 500


def hit_report(index: Catalog[Any], hits: Sequence[Hit], spoken: Sequence[Utterance]) -> Report:
    """A table per query. The audio is in the page, and must still be where it was indexed."""
    groups = [(query, list(own)) for query, own in groupby(hits, lambda hit: hit.query)]
    tables, each = [], max(1, MAX_PLAYED // max(1, len(groups)))
    for query, own in groups:
        examples = [u for u in spoken if u.id == query] or spoken
        clip = Clip.of((u, u.start, u.end or math.inf) for u in examples)
        rows: list[tuple[object, ...]] = [("the query", "", "", "", clip, "")] * bool(examples)
        for _, name, start, end, score in own[:each]:
            u, origin = index.utterance(name), index.origin(name)
            clips = (Clip.of([(u, origin + start - x, origin + end + x)]) for x in (0.05, CONTEXT))
            rows.append((name, f"{start:.2f}", f"{end:.2f}", f"{score:.3f}", *clips))
        caption = f"The first {each} of {len(own)}." * (len(own) > each)
        tables.append(
            Table(query, ("id", "start", "end", "score", "the hit", "in context"), rows, caption)
        )
    facts = {"Index": f"{len(index.ids):,} utterances, {index.seconds / 60:.1f} min"}
    return Report("Search results", facts, tables)
