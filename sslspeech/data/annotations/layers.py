"""What a tier's own structure says of it: its times, the shape of its labels, and its name."""

import re
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from statistics import fmean, median

import numpy as np

from sslspeech.data.annotations.names import Hint, parse_name
from sslspeech.data.annotations.tiers import Tier
from sslspeech.data.tokenizer import SILENCE_TAGS

PAUSES = SILENCE_TAGS | {"sil", "sp", "pau", "h#", "<p:>", "<p>", "<pause>", "#", "_"}
# SayMore's marks for a segment to leave out, and ACLEW's for speech that is not transcribed.
NOT_SPEECH = PAUSES | {"%ignore%", "%junk%", "0.", "0 ."}
WORD_SECONDS = 0.6  # The median segment of a tier of words is shorter.
PHONE_SECONDS = 0.16  # That of a tier of phones is shorter.
SLOWEST_BYTE_SECONDS = 0.5  # Nobody takes longer to say what one byte of UTF-8 spells.
SAME_EDGE = 0.03  # Seconds.
MOST = 0.7
MOST_WORDS_OF_A_NAME = 4


class Layer:
    """A tier, with what its name and its contents suggest."""

    def __init__(self, tier: Tier) -> None:
        self.tier = tier
        self.name = tier.name
        self.hint, self.speaker, self.certain = parse_name(tier)
        self.segments = [x for x in tier.labeled if (x.label or "").lower() not in NOT_SPEECH]
        self.labels = [segment.label or "" for segment in self.segments]
        spans = np.array([(x.start, x.end) for x in self.segments]).reshape(-1, 2)
        self.starts, self.ends = spans.T
        if self.hint in (Hint.WORDS, Hint.PHONES) and not self._has_single_labels:
            # Sentences under a name such as `Phone caller`, or in phonetic script.
            self.hint = Hint.TEXT if self.hint == Hint.WORDS else Hint.AMBIGUOUS

    @cached_property
    def _has_single_labels(self) -> bool:
        return sum(" " in label for label in self.labels) <= 0.2 * len(self.labels)

    def _is_finer_than(self, seconds: float) -> bool:
        """Return whether the tier has short single labels, most of which touch the next."""
        if len(self.segments) < 2 or not self._has_single_labels:
            return False
        touching = fmean(b.start - a.end < SAME_EDGE for a, b in pairwise(self.segments))
        return touching >= 0.5 and median(self.ends - self.starts) < seconds

    @property
    def holds_phones(self) -> bool:
        """Whether the tier holds phones, by its name or by brief segments with short labels."""
        if self.hint != Hint.NONE:
            return self.hint == Hint.PHONES and median(self.ends - self.starts) < WORD_SECONDS
        return self._is_finer_than(PHONE_SECONDS) and fmean(map(len, self.labels)) < 3

    @property
    def holds_words(self) -> bool:
        """Whether each segment is a word, or less, rather than an utterance."""
        return self.hint == Hint.WORDS or self._is_finer_than(WORD_SECONDS)

    @cached_property
    def holds_numbers(self) -> bool:
        """Whether the tier's labels are scores, or count the segments as `12` or `story.012` do."""
        if not any(x.isalpha() for label in self.labels for x in label):
            return True
        shape, *others = {re.sub(r"\d+", "0", label) for label in self.labels}
        numbered = r"\S*0" if len(self.labels) > 1 else r"\S*[._-]0"
        return not others and bool(re.fullmatch(numbered, shape))

    @property
    def counts_segments(self) -> bool:
        """Whether the tier holds numbers that neither its name nor runs of them show as spoken."""
        is_named = self.hint in (Hint.TEXT, Hint.WORDS, Hint.PHONES)
        return self.holds_numbers and self._has_single_labels and not is_named

    @cached_property
    def is_repetitive(self) -> bool:
        """Whether the tier has few and short labels, as a tier of names or of codes does."""
        is_short = max(len(label.split()) for label in self.labels) <= MOST_WORDS_OF_A_NAME
        return is_short and len(set(self.labels)) <= max(3, len(self.labels) / 3)

    @cached_property
    def holds_codes(self) -> bool:
        """Whether the labels come from a vocabulary, or are few and too short for their time."""
        if self.hint in (Hint.TEXT, Hint.WORDS, Hint.PHONES):
            return False
        lengths = np.array([len(label.encode()) for label in self.labels])
        is_slow = median((self.ends - self.starts) / lengths) > SLOWEST_BYTE_SECONDS
        recurs = len(set(self.labels)) <= len(self.labels) / 2
        return self.tier.coded or (self.is_repetitive and recurs and is_slow)

    @cached_property
    def words(self) -> list[str]:
        """The tier's words, roughly divided and without case, for comparing tiers."""
        return re.findall(r"\w+", " ".join(self.labels).casefold())

    def share_within(self, *others: "Layer") -> float:
        """Return the share of this tier's time that the segments of `others` cover."""
        spans = sorted((x.start, x.end) for other in others for x in other.segments)
        starts, ends = np.array(spans or [(0.0, 0.0)]).T
        ends = np.maximum.accumulate(ends)
        starts[1:] = np.maximum(starts[1:], ends[:-1])
        totals = np.concatenate([[0], np.cumsum(ends - starts)])
        # The seconds that are covered up to each start and each end.
        times = np.ravel([starts, ends], "F")
        covered = np.repeat(totals, 2)[1:-1]
        within = np.interp(self.ends, times, covered) - np.interp(self.starts, times, covered)
        return float(within.sum() / max((self.ends - self.starts).sum(), 1e-9))

    def is_of_another_speaker(self, other: "Layer") -> bool:
        """Return whether this tier and `other` certainly belong to different speakers."""
        return self.certain and other.certain and self.speaker != other.speaker

    def repeats(self, others: Sequence["Layer"]) -> bool:
        """Return whether this tier annotates the speech of `others`, rather than overlapping it."""
        others = [other for other in others if not self.is_of_another_speaker(other)]
        if (share := self.share_within(*others)) < 0.5:
            return False
        if self.tier.parent or self.hint >= Hint.PHONES or self.holds_phones:
            return True
        if any(other.speaker == self.speaker for other in others) or not self.speaker:
            return True
        if self.holds_words and self.has_the_words_of(others):
            return True
        starts = np.concatenate([other.starts for other in others])
        ends = np.concatenate([other.ends for other in others])
        same_edges = _is_near(self.starts, starts) & _is_near(self.ends, ends)
        return share >= MOST and bool(
            same_edges.mean() >= MOST or any(x.share_within(self) >= MOST for x in others)
        )

    def has_the_words_of(self, others: Sequence["Layer"]) -> bool:
        """Return whether most of this tier's words occur in `others`."""
        known = {word for other in others for word in other.words}
        return sum(word in known for word in self.words) >= MOST * len(self.words)


def _is_near(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    edges = np.sort(edges)
    return edges.searchsorted(times - SAME_EDGE) < edges.searchsorted(times + SAME_EDGE, "right")
