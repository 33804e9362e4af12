"""Spoken search without any training: the encoder index beside plain DTW."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch

from sslspeech.errors import InputError
from sslspeech.evaluation.report import Table
from sslspeech.evaluation.significance import bootstrap_interval
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.encoders.pretrained import load_encoder
from sslspeech.papers.retrieval.collection import Collection, shown
from sslspeech.papers.retrieval.query_sets import Term
from sslspeech.papers.retrieval.scan import Frames, Scan, cepstral_frames, encoder_frames
from sslspeech.retrieval.encoder_index.embedding import Embedding
from sslspeech.retrieval.encoder_index.model import DEPTHS, WHISPER, EncoderIndex

TOP = 600
# The names of two systems in the figures.
INDEX = "encoder index"
ENCODER_DTW = "DTW on the encoder"

# For a term: utterances' ids with their scores, best first.
Search = Callable[[Term], Sequence[tuple[str, float]]]


def compare(task: Collection, device: torch.device, model: str = WHISPER) -> dict[str, Any]:
    """Return the figures of the encoder index and of the DTW baselines, by name.

    The development queries choose which of the encoder's frames the baseline uses.
    """
    encoder = load_encoder(model, depths=DEPTHS)
    encoder.device = device
    embedding = Embedding.fitted(encoder, dict(EncoderFrontEnd(encoder).sample(task.searched)))
    embedding = replace(embedding, front_end=replace(embedding.front_end, writes_cache=True))
    index = EncoderIndex(embedding)
    index.add_corpus(task.searched)

    @cache
    def indexed(term: Term) -> list[tuple[str, float]]:
        with suppress(InputError):  # A query that is refused finds nothing.
            hits = index.ranked(term.word, embedding.of_cut(term.example), TOP)
            return [(hit.id, hit.score) for hit in hits]
        return []

    plain = replace(embedding.front_end, components=None)
    scans = {
        name: _scan(archive, queries)
        for name, archive, queries in encoder_frames(plain, task.searched, task.examples)
    }
    best = max(scans, key=lambda name: np.mean(_precisions(task, task.development, scans[name])[0]))
    searches: dict[str, Search] = {
        "DTW on MFCCs": _scan(*cepstral_frames(task.searched, task.examples)),
        ENCODER_DTW: scans[best],
        INDEX: indexed,
    }
    figures = {name: _figures(task, search) for name, search in searches.items()}
    ours, theirs = (_precisions(task, task.test, searches[x])[0] for x in (INDEX, ENCODER_DTW))
    words = [term.word for term in task.test]
    figures[INDEX]["gain_over_dtw"] = bootstrap_interval(ours - theirs, words)
    figures[ENCODER_DTW]["frames"] = best
    return figures


def table(figures: Mapping[str, Any]) -> Table:
    """Return the report's table of the figures that `compare` returns."""
    rows = [
        (
            name,
            shown(system["map"]),
            shown(system["across_speakers"]),
            f"{system['f_score']:.1f}",
            f"{system['threshold']:.1f}",
        )
        for name, system in figures.items()
    ]
    caption = (
        "In percent, with 95% intervals over words. The F-score is that of one threshold for all "
        "queries, chosen on the development queries. For DTW those also chose "
        f"{figures[ENCODER_DTW]['frames']}. Over that, the index gains "
        f"{shown(figures[INDEX]['gain_over_dtw'])}."
    )
    header = ("system", "spoken MAP", "across speakers", "detection F-score", "threshold")
    return Table("Without training", header, rows, caption)


def _scan(archive: Frames, queries: Frames) -> Search:
    scan = Scan(archive.items())
    return cache(lambda term: scan(queries[term.example.id]))


def _ids_of(search: Search) -> Callable[[Term], list[str]]:
    return lambda term: [name for name, _ in search(term)]


def _precisions(task: Collection, terms: Sequence[Term], search: Search) -> np.ndarray:
    return task.precisions(terms, _ids_of(search), True)


def _figures(task: Collection, search: Search) -> dict[str, Any]:
    overall, across = task.precision(task.test, _ids_of(search), True)
    scores, f_scores = _detection(task.development, search)
    threshold = float(scores[f_scores.argmax()])
    scores, f_scores = _detection(task.test, search)
    accepted = int((scores >= threshold).sum())
    return {
        "map": overall,
        "across_speakers": across,
        "map_on_development": float(np.mean(_precisions(task, task.development, search)[0])),
        "threshold": threshold,
        "f_score": float(f_scores[accepted - 1]) if accepted else 0.0,
    }


def _detection(terms: Sequence[Term], search: Search) -> tuple[np.ndarray, np.ndarray]:
    """Return all queries' scores in falling order, and the F-score of accepting down to each."""
    pooled = []
    for term in terms:
        best_scores = dict(reversed(search(term)))  # An utterance's best hit is written last.
        for name, score in best_scores.items():
            if name != term.source:
                pooled.append((score, name in term.relevant))
    scores, correct = np.array(sorted(pooled, reverse=True) or [(0.0, False)], float).T
    wanted = sum(len(term.relevant) - 1 for term in terms)
    return scores, 200 * correct.cumsum() / (wanted + np.arange(1, len(scores) + 1))
