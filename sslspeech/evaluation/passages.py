"""Pairing each checked utterance of a reference with its hypothesis, however the two are cut."""

import logging
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from sslspeech.data.audio import audio_info
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.turns import speech_frames
from sslspeech.errors import InputError, name_some
from sslspeech.evaluation.sclite import sclite_alignment
from sslspeech.evaluation.time_pairing import Pairing, pair_by_time

log = logging.getLogger(__name__)

SEGMENT_NUMBER = re.compile(r"-\d{4,}$")  # What the id of a segment adds to that of its recording.
TIME_SLACK = 0.05  # Seconds.
MARGIN = 0.3  # Seconds beside a segment, which a detector of speech may add to it.
MOST_UNCHECKED_SECONDS = 2.0  # Of speech between a reference's segments, for it to count as whole.
MOST_WORDS_WRITTEN = 1.5  # For each word of a reference that counts as whole.
LEAST_GAIN = 2  # Right words that another pairing must add, to show that the ids have shifted.
LEAST_GAIN_SHARE = 0.01
NEAR_LINES = 3
NEEDS_TIMES = (
    "score hypotheses that have times, as `transcribe --format elan` or `--out-dir` writes"
)

WordsOf = Callable[[str], Sequence[str]]


class Recording(NamedTuple):
    """The utterances that a reference and the hypotheses have for one recording, in order."""

    name: str
    said: list[Utterance]
    written: list[Utterance]


def pair_utterances(reference: Corpus, hypotheses: Corpus, words_of: WordsOf) -> list[Pairing]:
    """Pair the two by time where both have times, and else by id, or refuse if that is in doubt.

    On either side, an utterance whose text is None stands for speech that must not be scored. An
    utterance without a hypothesis counts as deleted.
    """
    recordings = _recordings(reference, hypotheses)
    pairings = [
        pairing
        for recording in recordings
        for channel in _by_channel(recording)
        for pairing in _pairings(channel, words_of)
    ]
    if missing := [u.id for x in pairings if x.hypothesis is None for u in x.utterances]:
        log.warning(
            "%s lacks %d utterance(s) of the reference, whose words count as deleted: %s",
            hypotheses.path,
            len(missing),
            name_some(missing),
        )
    scored = {u.id for pairing in pairings for u in pairing.utterances}
    if left_out := [u.id for u in reference.utterances if u.text and u.id not in scored]:
        reason = (
            f"there, {hypotheses.path} has a person's text, or a segment without word times that "
            "runs on into speech that nobody has checked"
        )
        if not scored:
            raise InputError(f"no utterance of {reference.path} can be scored: {reason}")
        log.warning("left out %s: %s", name_some(left_out), reason)
    return pairings


def with_hypotheses(reference: Corpus, hypotheses: Corpus) -> list[Utterance]:
    """Return the reference's utterances of the recordings that have any hypothesis."""
    names = {_key(name) for draft in hypotheses.utterances for name in _names_of(draft)}
    return [u for u in reference.utterances if names & {_key(u.id), _key(u.recording or u.id)}]


def _key(name: str) -> str:
    """Return an id as `transcribe` prints it."""
    return "_".join(name.split())


def _names_of(draft: Utterance) -> tuple[str, str]:
    return draft.id, draft.recording or SEGMENT_NUMBER.sub("", draft.id)


def _recordings(reference: Corpus, hypotheses: Corpus) -> list[Recording]:
    """Group both sides by the reference's recordings, and warn of hypotheses that have none."""
    recordings: dict[str, Recording] = {}
    for utterance in sorted(reference.utterances, key=lambda u: u.start):
        name = _key(utterance.recording or utterance.id)
        recordings.setdefault(name, Recording(name, [], [])).said.append(utterance)
    owners = recordings | {_key(u.id): x for x in recordings.values() for u in x.said}
    strays = []
    for draft in sorted(hypotheses.utterances, key=lambda u: (u.start, len(u.id), u.id)):
        if owner := next(
            (owners[key] for key in map(_key, _names_of(draft)) if key in owners), None
        ):
            owner.written.append(draft)
        else:
            strays.append(draft.id)
    if len(strays) == len(hypotheses.utterances):
        raise InputError(
            f"{hypotheses.path} ({name_some(strays, 3)}) has no id in common with "
            f"{reference.path} ({name_some((u.id for u in reference.utterances), 3)})"
        )
    if strays:
        log.warning("%d hypotheses have no reference: %s", len(strays), name_some(strays))
    return [x for x in recordings.values() if any(u.text is not None for u in x.said)]


def _by_channel(recording: Recording) -> list[Recording]:
    """Divide a recording whose hypotheses name its channels."""
    name, said, written = recording
    ours, theirs = ({u.channel for u in side} for side in (said, written))
    ids = {_key(utterance.id) for utterance in said}
    names_segments = all(u.end is None and _key(u.id) in ids - {name} for u in written)
    if names_segments or theirs <= {None} or (len(ours) == 1 and len(theirs) == 1):
        return [recording]
    if None in ours:
        raise InputError(f"the hypotheses of {name} are on several channels, but not its reference")
    return [
        Recording(name, *([u for u in side if u.channel == channel] for side in (said, written)))
        for channel in sorted(ours, key=str)
    ]


def _pairings(recording: Recording, words_of: WordsOf) -> list[Pairing]:
    name, said, written = recording
    if not written:
        return [Pairing([u], None) for u in said if u.text is not None]
    if all(u.end is not None for u in said) and all(_is_timed(u, recording) for u in written):
        return pair_by_time(said, written)
    by_id = {_key(draft.id): draft for draft in written}
    has_own_ids = all(_key(u.id) in by_id or u.end is not None for u in said)
    if name not in by_id and has_own_ids and _is_cut_alike(recording, by_id, words_of):
        pairs = ((u, by_id.get(_key(u.id))) for u in said if u.text is not None)
        return [
            Pairing([u], x.text if x else None) for u, x in pairs if not x or x.text is not None
        ]
    if any(draft.text is None for draft in written):
        return []
    text = " ".join(draft.text or "" for draft in written)
    if not _is_whole(said, len(words_of(text)), words_of):
        doubt = "has one hypothesis" if name in by_id else "has been cut anew since its hypotheses"
        raise InputError(f"{name} {doubt}, and only a part of it is checked; {NEEDS_TIMES}")
    if name not in by_id and len(said) > 1:
        log.info("%s has been cut anew, so all its words are aligned in order", name)
    return [Pairing(said, text)]


def _is_timed(draft: Utterance, recording: Recording) -> bool:
    """Return whether a hypothesis has times in its recording.

    Those of `transcribe --format ctm` count from the start of the segment whose id they have.
    """
    if draft.end is not None:
        return True
    if not draft.words or _key(draft.recording or "") != recording.name:
        return False
    first, *others = recording.said
    return bool(others) or draft.words[-1].end > (first.end or 0) - first.start + TIME_SLACK


def _is_cut_alike(recording: Recording, by_id: dict[str, Utterance], words_of: WordsOf) -> bool:
    """Return whether the hypotheses' ids name the segments that the reference's ids do now.

    An id that is only a segment's number shifts when an earlier one is split or merged. The words
    tell that: they then fit better if they are paired otherwise.
    """
    name, said, written = recording
    if not all(_key(u.id) == f"{name}-{number:04d}" for number, u in enumerate(said, 1)):
        return not by_id.keys().isdisjoint(_key(u.id) for u in said)
    if not by_id.keys() <= {_key(u.id) for u in said}:
        return False
    references = [words_of(u.text or u.draft or "") for u in said]
    lines = [words_of(x.text or "") if (x := by_id.get(_key(u.id))) else [] for u in said]
    own = [_right_words(*pair) for pair in zip(references, lines, strict=True)]
    if all(references) and len(written) >= len(said) - NEAR_LINES:
        joined = ([word for words in side for word in words] for side in (references, lines))
        gain = _right_words(*joined) - sum(own)
    else:  # Only a line that has most of a neighbour's words tells anything.
        gain = 0
        for at, words in enumerate(references):
            near = lines[max(0, at - NEAR_LINES) : at + NEAR_LINES + 1] if lines[at] else []
            best = max((_right_words(words, line) for line in near), default=0)
            gain += best - own[at] if 2 * own[at] < best > len(words) / 2 else 0
    return gain < max(LEAST_GAIN, LEAST_GAIN_SHARE * sum(map(len, references)))


def _right_words(reference: Sequence[str], hypothesis: Sequence[str]) -> int:
    return sum(said == written for said, written in sclite_alignment(reference, hypothesis))


def _is_whole(said: Sequence[Utterance], words_written: int, words_of: WordsOf) -> bool:
    """Return whether a reference has checked text for all the speech of its recording."""
    if any(utterance.text is None for utterance in said):
        return False
    if said[0].end is None:
        return True
    if (unchecked := _speech_outside(said)) is not None:
        return unchecked <= MOST_UNCHECKED_SECONDS
    return words_written <= MOST_WORDS_WRITTEN * sum(len(words_of(u.text or "")) for u in said) + 2


def _speech_outside(segments: Sequence[Utterance]) -> float | None:
    """Return the seconds of a recording's speech that none of its segments holds.

    Without its audio, return None.
    """
    is_speech = speech_frames(segments[0]).copy()
    if not len(is_speech):
        return None
    rate = len(is_speech) / audio_info(segments[0].audio)[1]
    for segment in segments:
        first = max(0, round(rate * (segment.start - MARGIN)))
        is_speech[first : round(rate * ((segment.end or 0) + MARGIN))] = False
    return float(is_speech.sum() / rate)
