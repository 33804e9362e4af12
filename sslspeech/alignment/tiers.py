"""The tiers that show timed words and phones, and those that the corpus already had."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from sslspeech.alignment.results import AlignedUtterance, Mismatch
from sslspeech.data.annotations.tiers import Tier
from sslspeech.data.corpus import Segment, Utterance
from sslspeech.fsa.lattice.word_lattice import Word

INSTANT = 0.01  # Seconds on either side of a mark that has no length.
SHORTEST_PAUSE = 1e-4


class Labels(NamedTuple):
    """What was found in an utterance, in seconds of its recording.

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
        """With the words as they were written."""
        levels = {"word": aligned.written, "phone": aligned.phones}
        return cls(levels, aligned.sentences, aligned.mismatches)


def new_tiers(found: Mapping[Utterance, Labels], pause_label: str | None) -> list[Tier]:
    """Each speaker's levels and confidences, and after all of those the utterances and mismatches.

    Every utterance must have its `end`.
    """
    several = len({utterance.speaker for utterance in found}) > 1
    first, last = dict[str, list[Segment]](), dict[str, list[Segment]]()
    parents, speakers = dict[str, str](), dict[str, str]()
    for utterance, (levels, sentences, mismatches, is_draft) in found.items():
        speaker = utterance.speaker_name
        prefix = f"{speaker} - " * several
        for name, items in levels.items():
            labels = [Segment(x.start, x.end, x.text) for x in items]
            labels += _pauses(utterance, [*items, *mismatches], pause_label) if pause_label else []
            first.setdefault(f"{prefix}{name}s", []).extend(labels)
        for name, items in levels.items():
            scores = (Segment(x.start, x.end, f"{x.confidence:.2f}") for x in items)
            first.setdefault(f"{prefix}{name} confidence", []).extend(scores)
            if is_draft and not pause_label:  # A pause may lie between two sentences.
                parents[f"{prefix}{name}s"] = f"{prefix}utterances"
                parents[f"{prefix}{name} confidence"] = f"{prefix}{name}s"
        if sentences is not None:
            texts = (Segment(x.start, x.end, x.text) for x in sentences)
            last.setdefault(f"{prefix}utterances", []).extend(texts)
            speakers |= {f"{prefix}utterances": speaker} if is_draft and several else {}
        for x in mismatches:
            extra = INSTANT * (x.start == x.end)
            mark = Segment(max(0.0, x.start - extra), x.end + extra, str(x))
            last.setdefault(f"{prefix}mismatches", []).append(mark)
    return [
        Tier(name, tuple(segments), speakers.get(name), parents.get(name))
        for name, segments in (first | last).items()
    ]


def free_name(name: str, taken: Collection[str]) -> str:
    """The name for one of the corpus's tiers, which yields to a new tier of the same name."""
    while name in taken:
        name += " (original)"
    return name


def with_kept_tiers(new: Sequence[Tier], kept: Sequence[Tier]) -> list[Tier]:
    """`new`, and then `kept`. Segments that overlap others on their tier go to a further one."""
    tiers = {tier.name: tier for tier in new}
    for tier in kept:
        lanes: list[list[Segment]] = [[]]
        for segment in tier.segments if tier.points else tier.labeled:
            free = (x for x in lanes if not x or x[-1].end <= segment.start + SHORTEST_PAUSE)
            if (lane := next(free, None)) is None:
                lanes.append(lane := [])
            lane.append(segment)
        for number, lane in enumerate(lanes, 1):
            name = free_name(tier.name + f" ({number})" * (number > 1), tiers)
            tiers[name] = replace(tier, name=name, segments=tuple(lane), parent=None, speaker=None)
    return list(tiers.values())


def _pauses(
    utterance: Utterance, heard: Sequence[Word | Mismatch], label: str
) -> Iterator[Segment]:
    spans, reached = sorted((x.start, x.end) for x in heard if x.start < x.end), utterance.start
    for start, end in [*spans, (utterance.end or 0.0,) * 2]:
        if start - reached > SHORTEST_PAUSE:
            yield Segment(reached, start, label)
        reached = max(reached, end)
