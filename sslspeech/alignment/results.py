"""What aligning an utterance gives. All times are in seconds of its recording."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sslspeech.fsa.lattice.word_lattice import Word


class Mismatch(NamedTuple):
    """Speech that is not transcribed, `text` that is not spoken, or both in one place."""

    start: float
    end: float
    text: str

    @property
    def kind(self) -> str:
        """The kind of mismatch: `not transcribed`, `not spoken` or `spoken otherwise`."""
        if not self.text:
            return "not transcribed"
        return "spoken otherwise" if self.start < self.end else "not spoken"

    def __str__(self) -> str:
        return f"{self.kind}: {self.text}" if self.text else self.kind


@dataclass(frozen=True)
class AlignedUtterance:
    """An utterance's words and phones.

    A confidence is the mean posterior of the aligned phones, frame by frame, against all phones.
    From `sslspeech.align` it is their likelihood beside that of the best phone instead.

    Attributes:
        words: In the lexicon's spelling. Those of `mismatches` are left out.
        written: The same words as the transcript spells them.
        sentences: The whole transcript as written or, if it is long, its lines and sentences.
        states: The tied state of each of its frames on the best path, or -1 outside the matches.
    """

    id: str
    recording: str
    speaker: str
    words: list[Word] = field(default_factory=list)
    phones: list[Word] = field(default_factory=list)
    written: list[Word] = field(default_factory=list)
    sentences: list[Word] = field(default_factory=list)
    mismatches: list[Mismatch] = field(default_factory=list)
    states: np.ndarray = field(
        default_factory=lambda: np.zeros(0, np.int32), compare=False, repr=False
    )
