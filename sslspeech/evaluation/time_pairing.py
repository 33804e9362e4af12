"""Pairing a recording's timed hypotheses with the segments of its reference that they overlap."""

import logging
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from sslspeech.data.corpus import Segment, Utterance
from sslspeech.data.formats.nist import STM_TIER

log = logging.getLogger(__name__)

SAME_TIME = 0.011  # Seconds.
COLLAR = 0.5  # Seconds beside a segment in which a word still belongs to it.
LEAST_OVERLAP = 0.2  # Of the shorter of two segments, for them to share speech.
MOST_UNCOVERED = 0.35  # Of a hypothesis without word times, that no reference may cover.


class Pairing(NamedTuple):
    """Consecutive utterances of a reference, and the hypothesis for all of them, if any."""

    utterances: Sequence[Utterance]
    hypothesis: str | None


def pair_by_time(said: Sequence[Utterance], written: Sequence[Utterance]) -> list[Pairing]:
    """Return the hypotheses of the segments that a person has checked. Both sides are in order.

    Segments with the same times are paired one to one. Of the others, those that a hypothesis
    joins are scored together. A segment whose text is None is not scored, nor is what falls in it.
    """
    twins = _twins(said, written)
    pairings = [
        Pairing([utterance], draft.text)
        for utterance, draft in twins.items()
        if utterance.text is not None and draft.text is not None
    ]
    paired = set(twins.values())
    said = [utterance for utterance in said if utterance not in twins]
    written = [draft for draft in written if draft not in paired]
    if said and said[0].tier == STM_TIER and all(draft.words for draft in written):
        return pairings + _as_sclite_does(said, written)
    return pairings + (_by_overlap(said, written) if said else [])


def _twins(said: Sequence[Utterance], written: Sequence[Utterance]) -> dict[Utterance, Utterance]:
    starts = [draft.start for draft in written]
    twins: dict[Utterance, Utterance] = {}
    taken: set[Utterance] = set()
    for u in said:
        first, last = (bisect_right(starts, u.start + x) for x in (-SAME_TIME, SAME_TIME))
        same = [
            draft
            for draft in written[first:last]
            if draft not in taken and abs((draft.end or -1) - (u.end or 0)) < SAME_TIME
        ]
        if same:
            twins[u] = min(same, key=lambda draft: draft.speaker_name != u.speaker_name)
            taken.add(twins[u])
    return twins


def _as_sclite_does(said: Sequence[Utterance], written: Sequence[Utterance]) -> list[Pairing]:
    """Give each word to the first segment that ends after its middle, or else to the last."""
    ends = list(accumulate((utterance.end or 0.0 for utterance in said), max))
    words: list[list[str]] = [[] for _ in said]
    for word in (word for draft in written for word in _timed_words(draft)):
        at = bisect_right(ends, (word.start + word.end) / 2)
        words[min(at, len(said) - 1)].append(word.label or "")
    pairs = zip(said, words, strict=True)
    return [Pairing([u], " ".join(own)) for u, own in pairs if u.text is not None]


def _by_overlap(said: Sequence[Utterance], written: Sequence[Utterance]) -> list[Pairing]:
    starts = np.array([utterance.start for utterance in said])
    ends = np.array([utterance.end for utterance in said])
    is_checked = np.array([utterance.text is not None for utterance in said])
    passage_of = np.arange(len(said))  # Each is named by one of its segments.
    is_doubtful = np.zeros(len(said), bool)
    pieces: list[tuple[Segment, int]] = []  # Text, with a segment of its passage.
    unchecked_words = 0

    def overlaps(span: Segment) -> np.ndarray:
        """Return the seconds that a span shares with each segment, or minus its distance."""
        return np.minimum(ends, span.end) - np.maximum(starts, span.start)

    def sharing(span: Segment) -> np.ndarray:
        shorter = np.minimum(ends - starts, span.end - span.start)
        return np.flatnonzero(overlaps(span) > LEAST_OVERLAP * shorter)

    def join(segments: np.ndarray) -> None:
        if len(segments) > 1:
            passage_of[np.isin(passage_of, passage_of[segments])] = passage_of[segments[0]]

    for draft in written:
        span = Segment(draft.start, draft.end or draft.start, draft.text)
        linked = sharing(span)
        checked = linked[is_checked[linked]]
        join(checked)
        if words := _timed_words(draft):
            for word in words:
                nearest = int(overlaps(word).argmax())
                if is_checked[nearest] and overlaps(word)[nearest] > -COLLAR:
                    pieces.append((word, nearest))
                    under = sharing(word)
                    join(under[is_checked[under]])
                else:
                    unchecked_words += 1
        elif len(checked):
            covered = (overlaps(span)[checked] + 2 * COLLAR).sum()
            is_covered = covered >= (1 - MOST_UNCOVERED) * (span.end - span.start)
            is_known = draft.text is not None and len(checked) == len(linked) and is_covered
            is_doubtful[checked] |= not is_known and draft.text != ""
            pieces.append((span, int(checked[0])))
        else:
            unchecked_words += len((draft.text or "").split())
    if unchecked_words:
        name = said[0].recording or said[0].id
        log.info("%s: %d word(s) in speech that nobody checked are left out", name, unchecked_words)

    passages: dict[int, tuple[list[Utterance], list[str]]] = {}
    for at in np.flatnonzero(is_checked & ~np.isin(passage_of, passage_of[is_doubtful])).tolist():
        passages.setdefault(passage_of[at], ([], []))[0].append(said[at])
    for piece, at in pieces:
        if passage_of[at] in passages:
            passages[passage_of[at]][1].append(piece.label or "")
    return [Pairing(utterances, " ".join(texts)) for utterances, texts in passages.values()]


def _timed_words(draft: Utterance) -> list[Segment]:
    """Return a hypothesis's words with their times in the recording, if they are all its text."""
    if [word.label for word in draft.words] != (draft.text or "").split():
        return []
    return [replace(x, start=draft.start + x.start, end=draft.start + x.end) for x in draft.words]
