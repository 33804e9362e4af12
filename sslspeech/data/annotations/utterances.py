"""Dividing a recording into the utterances that its tiers transcribe."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

from sslspeech.data.annotations.drafts import Timeline
from sslspeech.data.annotations.empty_segments import EmptySegments
from sslspeech.data.annotations.layers import Layer
from sslspeech.data.annotations.roles import TierRoles
from sslspeech.data.annotations.tiers import Annotation, Tier
from sslspeech.data.corpus import CorpusOptions, Segment, Utterance, speaker_in

PHRASE_MARGIN = 0.25  # Seconds.


def utterances_of(
    recording: Utterance,
    annotation: Annotation,
    roles: TierRoles,
    empty: EmptySegments,
    options: CorpusOptions,
) -> list[Utterance]:
    """Return an utterance for each segment of a transcript. A recording's only one keeps its id."""
    utterances = []
    turns = _by_middle(roles.speakers)
    marks = Timeline(annotation.marks)
    for layer in roles.transcripts:
        segments = layer.segments
        if layer.tier.estimated:
            segments = _by_parent(layer, annotation.tiers)
        elif layer.holds_words and options.tier is None:
            others = [x for other in roles.transcripts if other != layer for x in other.segments]
            segments = _with_margins(_into_phrases(segments), others)
        words = _timed_for(layer, roles.words, roles)
        phones = _timed_for(layer, roles.phones, roles)
        drafts = _holding_drafts(segments, layer)
        for segment in [*segments, *empty.get(layer, ())]:
            speaker = _speaker_at(turns, segment) or roles.speaker_of(layer)
            is_draft = segment in drafts and not options.trust_drafts
            # The times under a draft are the machine's, also once its text has been corrected.
            was_draft = any(marks.over(segment.start, segment.end))
            is_timed = bool(segment.label) and (not was_draft or (is_draft and options.hypotheses))
            utterance = replace(
                recording,
                recording=recording.id,
                speaker=speaker_in(recording.id, speaker) or recording.speaker,
                text=None if is_draft else segment.label,
                draft=segment.label if is_draft else None,
                start=max(0.0, segment.start),
                end=segment.end if segment.end < math.inf else None,
                words=_within(words, segment) if is_timed else (),
                phones=_within(phones, segment) if is_timed else (),
                tier=layer.name,
            )
            utterances.append(utterance)
    utterances.sort(key=lambda utterance: utterance.start)
    if len(utterances) > 1:
        return [replace(u, id=f"{u.id}-{number:04d}") for number, u in enumerate(utterances, 1)]
    return utterances or [recording]


def _holding_drafts(segments: Sequence[Segment], layer: Layer) -> frozenset[Segment]:
    """Return the segments that are drafts of the layer, or that were joined from any."""
    if segments is layer.segments:
        return layer.tier.drafts
    drafts = Timeline(layer.tier.drafts)
    return frozenset(x for x in segments if any(drafts.over(x.start, x.end)))


def with_times(recording: Utterance, roles: TierRoles) -> Utterance:
    """Return a whole recording with the words and phones that its tiers time."""
    words = tuple(_by_middle(roles.words))
    phones = tuple(_by_middle(roles.phones))
    return replace(recording, words=words, phones=phones)


def _timed_for(transcript: Layer, layers: Sequence[Layer], roles: TierRoles) -> list[Segment]:
    """Return the segments of the speaker's own tier of words or phones, or else of a shared one."""
    speakers = {layer.speaker for layer in roles.transcripts}
    of_speaker = [layer for layer in layers if layer.speaker == transcript.speaker]
    shared = (
        x for x in layers if not (x.speaker in speakers or x.is_of_another_speaker(transcript))
    )
    return _by_middle(of_speaker or list(shared))


def _speaker_at(turns: Sequence[Segment], segment: Segment) -> str | None:
    at = bisect_left(turns, _middle(segment), key=lambda turn: turn.end)
    return turns[at].label if at < len(turns) and turns[at].start < segment.end else None


def _middle(segment: Segment) -> float:
    return (segment.start + segment.end) / 2


def _by_middle(layers: Sequence[Layer]) -> list[Segment]:
    return sorted((segment for layer in layers for segment in layer.segments), key=_middle)


def _within(segments: Sequence[Segment], span: Segment) -> tuple[Segment, ...]:
    """Return the segments whose middle lies in `span`, timed from its start."""
    first, last = (bisect_left(segments, edge, key=_middle) for edge in (span.start, span.end))
    origin = max(0.0, span.start)
    return tuple(
        Segment(
            round(max(x.start, origin) - origin, 7),
            round(min(x.end, span.end) - origin, 7),
            x.label,
        )
        for x in segments[first:last]
    )


def _by_parent(layer: Layer, tiers: Sequence[Tier]) -> list[Segment]:
    """Join segments that have no times of their own into those of the tier that has."""
    by_name = {tier.name: tier for tier in tiers}
    timed = layer.tier
    while timed.estimated and timed.parent:
        timed = by_name[timed.parent]
    parts = _by_middle([layer])
    joined = []
    for segment in timed.segments:
        if text := " ".join(part.label or "" for part in _within(parts, segment)):
            joined.append(replace(segment, label=text))
    return joined


def _into_phrases(words: Sequence[Segment]) -> list[Segment]:
    """Join words that no long pause divides."""
    phrases: list[list[Segment]] = []
    for word in words:
        if not phrases or word.start - phrases[-1][-1].end >= 2 * PHRASE_MARGIN:
            phrases.append([])
        phrases[-1].append(word)
    return [
        Segment(phrase[0].start, phrase[-1].end, " ".join(w.label or "" for w in phrase))
        for phrase in phrases
    ]


def _with_margins(phrases: Sequence[Segment], others: Sequence[Segment]) -> list[Segment]:
    """Give each phrase some of the silence around it, but none of the speech of `others`."""
    ends = sorted([0.0, *(other.end for other in others)])
    starts = sorted([*(other.start for other in others), math.inf])
    widened = []
    for phrase in phrases:
        previous_end = ends[max(0, bisect_left(ends, phrase.start + 1e-6) - 1)]
        next_start = starts[bisect_left(starts, phrase.end - 1e-6)]
        start = max(phrase.start - PHRASE_MARGIN, previous_end)
        end = min(phrase.end + PHRASE_MARGIN, next_start)
        widened.append(Segment(start, end, phrase.label))
    return widened
