"""The tiers that show timed words and phones, and those that the corpus already had."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from sslspeech.alignment.results import AlignedUtterance, Mismatch
from sslspeech.data.annotations.tiers import Tier, free_name
from sslspeech.data.corpus import Segment, Utterance
from sslspeech.fsa.lattice.word_lattice import Word

INSTANT = 0.01  # Seconds on either side of a mark that has no length.
SHORTEST_PAUSE = 1e-4


class Labels(NamedTuple):
    """The timed labels of an utterance, in seconds of its recording.

    Attributes:
        levels: Tokens by their kind, such as `word`.
        sentences: None leaves their tier out.
        is_draft: A recognizer wrote the sentences, for a person to correct.
    """

    levels: Mapping[str, Sequence[Word]]
    sentences: Sequence[Word] | None = None
    mismatches: Sequence[Mismatch] = ()
    is_draft: bool = False

    @classmethod
    def of(cls, aligned: AlignedUtterance) -> "Labels":
        """Return the labels of an aligned utterance, with its words as they were written."""
        levels = {"word": aligned.written, "phone": aligned.phones}
        return cls(levels, aligned.sentences, aligned.mismatches)


def new_tiers(found: Mapping[Utterance, Labels], pause_label: str | None) -> list[Tier]:
    """Return tiers of each speaker's levels and confidences, then of utterances and mismatches.

    Every utterance must have its `end`.
    """
    has_several_speakers = len({utterance.speaker for utterance in found}) > 1
    token_tiers: dict[str, list[Segment]] = {}
    sentence_tiers: dict[str, list[Segment]] = {}
    parents: dict[str, str] = {}
    speakers: dict[str, str] = {}
    for utterance, (levels, sentences, mismatches, is_draft) in found.items():
        speaker = utterance.speaker_name
        prefix = f"{speaker} - " if has_several_speakers else ""
        for name, items in levels.items():
            labels = [Segment(x.start, x.end, x.text) for x in items]
            if pause_label:
                labels += _pauses(utterance, [*items, *mismatches], pause_label)
            token_tiers.setdefault(f"{prefix}{name}s", []).extend(labels)
        for name, items in levels.items():
            scores = (Segment(x.start, x.end, f"{x.confidence:.2f}") for x in items)
            token_tiers.setdefault(f"{prefix}{name} confidence", []).extend(scores)
            if is_draft and not pause_label:  # A pause may lie between two sentences.
                parents[f"{prefix}{name}s"] = f"{prefix}utterances"
                parents[f"{prefix}{name} confidence"] = f"{prefix}{name}s"
        if sentences is not None:
            texts = (Segment(x.start, x.end, x.text) for x in sentences)
            sentence_tiers.setdefault(f"{prefix}utterances", []).extend(texts)
            if is_draft and has_several_speakers:
                speakers[f"{prefix}utterances"] = speaker
        for mismatch in mismatches:
            extra = INSTANT if mismatch.start == mismatch.end else 0.0
            mark = Segment(max(0.0, mismatch.start - extra), mismatch.end + extra, str(mismatch))
            sentence_tiers.setdefault(f"{prefix}mismatches", []).append(mark)
    return [
        Tier(name, tuple(segments), speakers.get(name), parents.get(name))
        for name, segments in (token_tiers | sentence_tiers).items()
    ]


def kept_name(name: str, taken: Collection[str]) -> str:
    """Return the name under which a tier of the corpus yields to a new tier of the same name."""
    return free_name(name, taken, " (original)")


def with_kept_tiers(new: Sequence[Tier], kept: Sequence[Tier]) -> list[Tier]:
    """Return `new`, and then `kept`. A kept segment that overlaps another gets a further tier."""
    tiers = {tier.name: tier for tier in new}
    for tier in kept:
        lanes: list[list[Segment]] = [[]]
        for segment in tier.segments if tier.points else tier.labeled:
            free = (x for x in lanes if not x or x[-1].end <= segment.start + SHORTEST_PAUSE)
            if (lane := next(free, None)) is None:
                lane = []
                lanes.append(lane)
            lane.append(segment)
        for number, lane in enumerate(lanes, 1):
            name = kept_name(f"{tier.name} ({number})" if number > 1 else tier.name, tiers)
            tiers[name] = replace(tier, name=name, segments=tuple(lane), parent=None, speaker=None)
    return list(tiers.values())


def _pauses(
    utterance: Utterance, heard: Sequence[Word | Mismatch], label: str
) -> Iterator[Segment]:
    """Yield a segment with `label` for each stretch of the utterance that `heard` leaves free."""
    spans = sorted((x.start, x.end) for x in heard if x.start < x.end)
    utterance_end = utterance.end or 0.0
    reached = utterance.start
    for start, end in [*spans, (utterance_end, utterance_end)]:
        if start - reached > SHORTEST_PAUSE:
            yield Segment(reached, start, label)
        reached = max(reached, end)
