"""Word and phone error rates, and how close an alignment's boundaries are."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import kaldialign
import numpy as np

from sslspeech.data.corpus import Segment
from sslspeech.evaluation.sclite import NOTHING, sclite_alignment
from sslspeech.fsa.lattice.word_lattice import Word

TOLERANCE = 0.020


@dataclass(frozen=True)
class Errors:
    """How often each reference token met each hypothesized one; either may be `NOTHING`."""

    pairs: Counter[tuple[str, str]]

    @classmethod
    def count(cls, utterances: Iterable[tuple[Sequence[str], Sequence[str]]]) -> "Errors":
        """Align each (reference, hypothesis) with sclite's costs."""
        return cls(Counter(pair for texts in utterances for pair in sclite_alignment(*texts)))

    @property
    def mistakes(self) -> Counter[tuple[str, str]]:
        """The counts of the pairs whose two tokens differ."""
        return Counter({pair: count for pair, count in self.pairs.items() if pair[0] != pair[1]})

    @property
    def tokens(self) -> int:
        """The length of the references."""
        return sum(count for (reference, _), count in self.pairs.items() if reference)

    @property
    def rate(self) -> float:
        """Substitutions, deletions and insertions, in percent of the references' length."""
        return 100 * self.mistakes.total() / max(1, self.tokens)


def count_mistakes(reference: Sequence[str], hypothesis: Sequence[str]) -> int:
    """Return the number of errors in one utterance, as `Errors` counts them."""
    return sum(said != decoded for said, decoded in sclite_alignment(reference, hypothesis))


def aligned_pairs(
    reference: Sequence[str], tokens: Sequence[str], labels: Mapping[str, str]
) -> list[tuple[str, str]]:
    """Align `tokens` to the reference by their `labels`, and return the (said, token) pairs.

    Insertions and deletions are left out.
    """
    aligned = kaldialign.align(list(reference), [labels.get(x, x) for x in tokens], NOTHING)
    met = [said for said, decoded in aligned if decoded != NOTHING]
    return [(said, token) for said, token in zip(met, tokens, strict=True) if said != NOTHING]


def boundary_errors(reference: Sequence[Segment], found: Sequence[Word]) -> np.ndarray:
    """Return the seconds by which each boundary is off, for two timings of the same tokens.

    Every token's start counts, and its end too where a gap follows in the reference.
    """
    errors = [ours.start - theirs.start for theirs, ours in zip(reference, found, strict=True)]
    for theirs, following, ours in zip(reference, [*reference[1:], None], found, strict=True):
        if following is None or following.start > theirs.end + 1e-6:
            errors.append(ours.end - theirs.end)
    return np.array(errors)


def share_within(errors: np.ndarray, tolerance: float = TOLERANCE) -> float:
    """Return the percentage of boundary errors that are no larger than `tolerance`."""
    return 100 * float((np.abs(errors) <= tolerance + 1e-9).mean())
