"""The one in-memory form of every corpus."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

from sslspeech.errors import InputError, name_some

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Segment:
    """A stretch of an utterance, in seconds from its start. `label` is None if unlabeled."""

    start: float
    end: float
    label: str | None


@dataclass(frozen=True)
class Utterance:
    """A recording, with what is known about it.

    Attributes:
        id: Unique in its corpus.
        gender: `f`, `m` or None.
        subset: `train`, `development` or `test`, where the corpus defines them.
        phones: Time-aligned phones, where the corpus has them.
    """

    id: str
    audio: Path
    speaker: str
    gender: str | None = None
    subset: str | None = None
    phones: tuple[Segment, ...] = ()


@dataclass
class Corpus:
    """Utterances, and those that could not be used, by id, with the reason."""

    path: Path
    utterances: list[Utterance] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)

    def skip(self, utterance_id: str, reason: object) -> None:
        """Record and log that an utterance is left out."""
        self.skipped[utterance_id] = str(reason)
        log.warning("skipping %s: %s", utterance_id, reason)

    def nothing_usable(self, lacking: str) -> InputError:
        """The error for a corpus in which no `lacking` is left, with the reasons."""
        reasons = f": {name_some(self.skipped.values(), 3)}" if self.skipped else ""
        return InputError(f"{self.path} holds no usable {lacking}{reasons}")
