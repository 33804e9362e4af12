"""Dividing transcribed utterances into training, development and test sets."""

import hashlib
import json
import logging
import unicodedata
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import filterfalse
from typing import NamedTuple

import numpy as np

from sslspeech.data.audio import audio_info
from sslspeech.data.copies import find_copies
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.fingerprints import count_among, pooled_fingerprints
from sslspeech.data.subsets import is_for_training
from sslspeech.data.tables.splits import ENOUGH_SPEAKERS
from sslspeech.errors import InputError, name_some

log = logging.getLogger(__name__)

MAX_HELD_OUT = 500
LEAST_SHARED = 8  # Fingerprints, which is about half a second.


class SpeechSplit(NamedTuple):
    """Three disjoint sets of utterances. The last two may be empty."""

    train: list[Utterance]
    development: list[Utterance]
    test: list[Utterance]


def split_utterances(
    utterances: Sequence[Utterance], development: float, test: float, seed: int
) -> SpeechSplit:
    """Keep the corpus's own subsets; draw one that it lacks, as a share of the training speakers.

    With few speakers, utterances are drawn instead. Drawing stops at `MAX_HELD_OUT` utterances.
    """
    _check_shares(development, test)
    train = [u for u in utterances if is_for_training(u)]
    total = len(train)
    held_out = {}
    groups = _shuffled_groups(train, seed)
    for name, share in (("test", test), ("development", development)):
        held_out[name] = [u for u in utterances if u.subset == name]
        wanted = 0 if held_out[name] else min(round(share * total), MAX_HELD_OUT)
        while len(held_out[name]) < wanted and len(groups) > 1:
            # Pass over a speaker who would take far more than the share.
            fitting = (i for i, group in enumerate(groups) if len(group) <= 2 * wanted)
            smallest = min(range(len(groups)), key=lambda i: len(groups[i]))
            held_out[name] += groups.pop(next(fitting, smallest))
    remaining = [u for group in groups for u in group]
    return SpeechSplit(remaining, held_out["development"], held_out["test"])


def split_stably(
    utterances: Sequence[Utterance], development: float, test: float, seed: int
) -> SpeechSplit:
    """Divide as `split_utterances` does, but let a hash of each utterance decide if it is held out.

    So adding utterances moves no other into or out of that set, until it holds `MAX_HELD_OUT`.
    """
    _check_shares(development, test)
    if any(u.subset == "development" for u in utterances):
        return split_utterances(utterances, development, test, seed)
    lots = {u.id: _lot(u, "development", seed) for u in utterances if is_for_training(u)}
    lowest = sorted(lots, key=lots.__getitem__)[:MAX_HELD_OUT]
    drawn = {name for name in lowest if lots[name] < development}
    if len(drawn) == len(lots):  # Something must be left to train on.
        drawn.clear()
    if development and lots and not drawn:
        log.warning("no utterance was drawn for development; raise data.development to get some")
    rest = split_utterances([u for u in utterances if u.id not in drawn], 0, test, seed)
    return rest._replace(development=[u for u in utterances if u.id in drawn])


def within_minutes(utterances: Sequence[Utterance], minutes: float, seed: int) -> list[Utterance]:
    """Draw utterances that last up to `minutes` in all. More minutes keep those of fewer."""
    if minutes <= 0:
        raise InputError(f"data.minutes must be above 0, not {minutes:g}")
    kept = []
    seconds = 0.0
    for utterance in sorted(utterances, key=lambda u: _lot(u, "", seed)):
        if utterance.is_precomputed:
            raise InputError("data.minutes needs audio, and this corpus holds features")
        with suppress(InputError):  # It is skipped and named when its audio is read.
            seconds += (utterance.end or audio_info(utterance.audio)[1]) - utterance.start
        if seconds > 60 * minutes:
            break
        kept.append(utterance)
    return kept


def _lot(utterance: Utterance, purpose: str, seed: int) -> float:
    """Return a random number below 1 that depends on no other utterance, and on no folder's name.

    An id will not do: it changes when a segment is inserted before it, or when two stems clash.
    """
    audio = utterance.audio
    speech: object = utterance.id
    if not utterance.is_precomputed:
        stem = unicodedata.normalize("NFC", audio.stem)
        size = audio.stat().st_size if audio.is_file() else 0
        speech = stem, size, round(float(utterance.start), 3)
    digest = hashlib.sha256(json.dumps([purpose, seed, speech]).encode()).digest()
    return int.from_bytes(digest[:6], "big") / 2**48


def _check_shares(development: float, test: float) -> None:
    if not (development >= 0 and test >= 0 and development + test < 1):
        raise InputError("data.development and data.test must be shares that sum to less than 1")


def without_shared_audio(split: SpeechSplit) -> SpeechSplit:
    """Move back to training each drawn utterance whose audio is there too, under another name."""
    drawn = [u for u in (*split.test, *split.development) if is_for_training(u)]
    ordered = [replace(u, subset=None) for u in (*split.train, *drawn)] if drawn else []
    trained = {u.id for u in split.train}
    copies = find_copies(ordered)
    shared = {u.id: u for u in drawn if u.id in copies and copies[u.id].id in trained}
    if shared:
        pairs = name_some(f"{name} (as {copies[name].id})" for name in shared)
        log.warning("not held out, because the same audio is trained on: %s", pairs)
    development = [u for u in split.development if u.id not in shared]
    test = [u for u in split.test if u.id not in shared]
    return SpeechSplit([*split.train, *shared.values()], development, test)


def without_held_out_speech(split: SpeechSplit, corpus: Corpus) -> SpeechSplit:
    """Skip each training utterance that has speech of a named subset, however it was cut."""
    named = pooled_fingerprints(filterfalse(is_for_training, (*split.development, *split.test)))
    shared = {u.id for u in split.train if count_among(u, named) >= LEAST_SHARED}
    for name in sorted(shared - corpus.skipped.keys()):
        corpus.skip(name, "it holds development or test speech")
    return split._replace(train=[u for u in split.train if u.id not in shared])


def choose_labeled(
    train: Sequence[Utterance], share: float, gender: str | None, seed: int
) -> list[Utterance]:
    """Draw the utterances that keep their transcript: a share of one gender's, or of all."""
    if not 0 < share <= 1 or gender not in (None, "f", "m"):
        raise InputError("data.labeled must be a share up to 1, and data.labeled_gender f or m")
    allowed = [u for u in train if gender in (None, u.gender)]
    if not allowed:
        raise InputError(f"the corpus marks no training speaker as {gender}")
    chosen: list[Utterance] = []
    for group in _shuffled_groups(allowed, seed):
        if chosen and len(chosen) + len(group) / 2 > share * len(allowed):
            break
        chosen += group
    return chosen


def _shuffled_groups(utterances: Sequence[Utterance], seed: int) -> list[list[Utterance]]:
    """Return, in random order, a group per speaker or, with few speakers, per utterance."""
    by_speaker = len({u.speaker for u in utterances}) >= ENOUGH_SPEAKERS
    units: dict[str, list[Utterance]] = {}
    for utterance in sorted(utterances, key=lambda u: u.id):
        units.setdefault(utterance.speaker if by_speaker else utterance.id, []).append(utterance)
    groups = list(units.values())
    return [groups[i] for i in np.random.default_rng(seed).permutation(len(groups))]
