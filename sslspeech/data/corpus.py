"""The one in-memory form of every corpus."""

import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import islice
from pathlib import Path

from sslspeech.data.tables.labels import UNLABELED_MARKS
from sslspeech.errors import CorpusWideError, InputError, name_some

log = logging.getLogger(__name__)

OVERSHOOT = 0.5  # Seconds by which annotations may outlast their audio.
LONGEST_TRAINING_UTTERANCE = 120.0  # Seconds. Longer audio is cut, but features are not.


@dataclass(frozen=True)
class Segment:
    """A stretch of an utterance, in seconds from its start. `label` is None if unlabeled."""

    start: float
    end: float
    label: str | None


@dataclass(frozen=True)
class Utterance:
    """A recording or a stretch of one, with what is known about it.

    Attributes:
        id: Unique in its corpus.
        audio: The audio file or, for precomputed features, the `.npy` or archive.
        gender: `f`, `m` or None.
        subset: `train`, `development` or `test`, where the corpus defines them.
        phones: Time-aligned phones, where the corpus has them.
        text: The transcript as written; None if there is none.
        words: Time-aligned words, where the corpus has them.
        start: Seconds into the recording.
        end: Seconds into the recording; None for its end.
        channel: From 0; None mixes all.
        recording: The recording's id, where it differs from the utterance's.
        label: A class or topic.
        offset: Where the features start in a Kaldi archive, in bytes.
        rows: The rows of that matrix that are this utterance's, if not all.
        columns: The columns of that matrix that are this utterance's, if not all.
        annotation: The file of tiers that it comes from.
        tier: The tier there that holds its text, or is to hold it.
        draft: What a machine wrote there, and no person has checked.
    """

    id: str
    audio: Path
    speaker: str
    gender: str | None = None
    subset: str | None = None
    phones: tuple[Segment, ...] = ()
    text: str | None = None
    words: tuple[Segment, ...] = ()
    start: float = 0.0
    end: float | None = None
    channel: int | None = None
    recording: str | None = None
    label: str | None = None
    offset: int | None = None
    rows: range | None = None
    columns: range | None = None
    annotation: Path | None = None
    tier: str | None = None
    draft: str | None = None

    def end_within(self, duration: float) -> float:
        """Return the utterance's end in a recording of `duration` seconds.

        An end that overshoots the recording a little is cut, and a later one is refused.
        """
        end = duration if self.end is None else self.end
        if end > duration + OVERSHOOT or (self.start and self.start >= duration):
            raise InputError(f"{self.audio} lasts {duration:.2f} s, but {self.id} ends later")
        return min(end, duration)

    def unlabeled(self) -> "Utterance":
        """Return a copy of this utterance without anything that tells what was said."""
        return replace(self, text=None, words=(), phones=(), label=None, draft=None)

    @property
    def speaker_name(self) -> str:
        """The speaker's name, without the recording's id that `speaker_in` may put before it."""
        return self.speaker.removeprefix(f"{self.recording}: ")

    @property
    def is_empty_segment(self) -> bool:
        """Whether the utterance is a segment of a tier, in which nothing has been written yet."""
        return self.tier is not None and self.text is None and self.draft is None

    @property
    def is_precomputed(self) -> bool:
        """Whether `audio` holds features rather than sound."""
        return self.offset is not None or self.audio.suffix.lower() == ".npy"


def describe_untranscribed(utterances: Sequence[Utterance]) -> str:
    """Return a phrase that counts the empty segments and unchecked drafts, or "" for none."""
    empty = sum(utterance.is_empty_segment for utterance in utterances)
    drafts = sum(utterance.draft is not None for utterance in utterances)
    parts = [f"{empty:,} empty segment(s)"] if empty else []
    if drafts:
        parts.append(
            f"{drafts:,} unchecked draft(s), which --trust-drafts or data.trust_drafts takes"
        )
    return " and ".join(parts)


def speaker_in(recording: str, name: str) -> str:
    """Return a speaker's id. A numbered one, as `segment` names them, belongs to one recording."""
    return f"{recording}: {name}" if re.fullmatch(r"speaker \d+", name) else name


@dataclass(frozen=True)
class CorpusOptions:
    """How to read a corpus.

    Attributes:
        tier: The tiers to read, as a name or as patterns with commas between them.
        phone_set: For TIMIT: 61, 48 or 39 phones.
        channel: The audio channel to use, from 0; by default all are mixed.
        encoding: Of text files that are not Unicode, as a Python codec name.
        unlabeled_marks: Phone labels that mean unlabeled.
        allow_pipes: Run the shell commands in a Kaldi `wav.scp`.
        segmented: Read tiers as phone segmentations, rather than as transcripts.
        shared_sentences: Keep TIMIT's `sa1` and `sa2`, which every speaker reads.
        trust_drafts: Take a machine's drafts for transcripts, though no person has checked them.
        filling: Any blank interval of a TextGrid that holds speech is an empty segment.
        hypotheses: The text is to be scored, so drafts go before what a person wrote.
        needs_audio: A table's row is skipped if its recording is not there.
        subset: Read only `train`, `development` or `test`, of a corpus that has such subsets.
    """

    tier: str | None = None
    phone_set: int = 39
    channel: int | None = None
    encoding: str | None = None
    unlabeled_marks: Sequence[str] = UNLABELED_MARKS
    allow_pipes: bool = False
    segmented: bool = True
    shared_sentences: bool = False
    trust_drafts: bool = False
    filling: bool = False
    hypotheses: bool = False
    needs_audio: bool = True
    subset: str | None = None

    def __post_init__(self) -> None:
        if self.phone_set not in (61, 48, 39):
            raise InputError(f"phone_set must be 61, 48 or 39, not {self.phone_set}")


@dataclass
class Corpus:
    """Utterances, and those that could not be used, by id, with the reason.

    Attributes:
        lexicon: The lexicon that came with the corpus, if any.
        lm: The language model that came with the corpus, if any.
        encoding: The code page that was given, if any.
        concerns: What may be wrong, though no utterance is skipped for it; and where.
        readings: Which tiers or columns were read as what; and where.
        sources: The files whose text was read as a transcript.
    """

    path: Path
    utterances: list[Utterance] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    lexicon: Path | None = None
    lm: Path | None = None
    encoding: str | None = None
    concerns: dict[str, list[str]] = field(default_factory=dict)
    readings: dict[str, list[str]] = field(default_factory=dict)
    sources: set[Path] = field(default_factory=set)

    def lies_in(self, folder: Path) -> bool:
        """Return whether `folder` is the corpus's own."""
        return self.path.is_dir() and self.path.resolve() == folder.resolve()

    def per_utterance(self) -> "Corpus":
        """Return a copy of the corpus in which each utterance has a speaker of its own."""
        return replace(self, utterances=[replace(u, speaker=u.id) for u in self.utterances])

    def add(self, other: "Corpus", prefix: str) -> None:
        """Take in another corpus. If any of its ids is taken, they all get `prefix` before them."""
        taken = {name for u in self.utterances for name in (u.id, u.recording or u.id)}
        if taken.isdisjoint(name for u in other.utterances for name in (u.id, u.recording)):
            prefix = ""
        for u in other.utterances:
            recording = u.recording and prefix + u.recording
            speaker = prefix + u.speaker if u.speaker in (u.id, u.recording) else u.speaker
            self.utterances.append(
                replace(u, id=prefix + u.id, recording=recording, speaker=speaker)
            )
        self.skipped |= {prefix + name: reason for name, reason in other.skipped.items()}
        self.sources |= other.sources
        self.encoding = self.encoding or other.encoding
        for ours, theirs in ((self.concerns, other.concerns), (self.readings, other.readings)):
            for remark, places in theirs.items():
                ours.setdefault(remark, []).extend(places)

    @contextmanager
    def skipping(self, utterance_id: str) -> Iterator[None]:
        """Skip the utterance if the block raises an `InputError`, unless that is corpus-wide."""
        try:
            yield
        except CorpusWideError:
            raise
        except InputError as error:
            self.skip(utterance_id, error)

    def skip(self, utterance_id: str, reason: object) -> None:
        """Record and log that an utterance is left out."""
        self.skipped[utterance_id] = str(reason)
        log.warning("skipping %s: %s", utterance_id, reason)

    def warn(self, place: object, concern: str) -> None:
        """Record a concern about a file or a name. `log_concerns` says each once."""
        self.concerns.setdefault(concern, []).append(self._short(place))

    def explain(self, file: Path, reading: str) -> None:
        """Record how a file was understood."""
        self.readings.setdefault(reading, []).append(self._short(file))

    def log_concerns(self) -> None:
        """Warn of each concern, with the first few places that it is about."""
        for concern, places in self.concerns.items():
            log.warning("%s: %s", name_some(places), concern)

    def _short(self, place: object) -> str:
        root = self.path if self.path.is_dir() else self.path.parent
        is_inside = isinstance(place, Path) and place.is_relative_to(root)
        return str(Path(str(place)).relative_to(root) if is_inside else place)

    def nothing_usable(self, lacking: str) -> InputError:
        """Return the error for a corpus in which no `lacking` is left, with the reasons."""
        concerns = (
            f"{name_some(places, 3)}: {concern}" for concern, places in self.concerns.items()
        )
        skipped = name_some(self.skipped.values(), 3)
        awaiting = describe_untranscribed(self.utterances)
        reasons = "; ".join(filter(None, (skipped, awaiting, *islice(concerns, 3))))
        reasons = f": {reasons}" if reasons else ""
        return InputError(f"{self.path} holds no usable {lacking}{reasons}")
