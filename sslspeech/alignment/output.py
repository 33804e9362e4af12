"""Writing timed words and phones as a file for each recording."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from sslspeech.alignment.results import AlignedUtterance
from sslspeech.alignment.tiers import Labels, kept_name, new_tiers, with_kept_tiers
from sslspeech.data.annotations.drafts import marks_for
from sslspeech.data.annotations.elan import origin_of
from sslspeech.data.annotations.files import read_transcript
from sslspeech.data.annotations.marks import MARKS_TIER, as_points
from sslspeech.data.annotations.recorded_marks import record_subtitles
from sslspeech.data.annotations.safe_xml import read_xml
from sslspeech.data.annotations.subtitles import parse_subtitles
from sslspeech.data.annotations.tiers import Annotation, Tier, free_name
from sslspeech.data.audio import audio_info
from sslspeech.data.corpus import Segment, Utterance
from sslspeech.data.formats import elan_output
from sslspeech.data.formats.csv_output import format_csv
from sslspeech.data.formats.file_names import path_inside
from sslspeech.data.formats.subtitle_output import format_subtitles
from sslspeech.data.formats.textgrid_output import format_textgrid
from sslspeech.errors import InputError, name_some
from sslspeech.features.batches import FeatureSet
from sslspeech.runtime.outputs import OutputFiles

SUFFIXES = {"textgrid": ".TextGrid", "elan": ".eaf", "srt": ".srt", "vtt": ".vtt"}
MISMATCH_FILE = "mismatches.csv"


@dataclass(frozen=True)
class AnnotationWriter:
    """A writer of one annotation file for each recording, into `folder`.

    Attributes:
        format: One of `SUFFIXES`. Subtitles hold the sentences alone.
        pause_label: For the pauses inside utterances, which are otherwise blank.
        keep_tiers: Copy the tiers of the file that the corpus has for the recording.
    """

    folder: Path
    format: str = "textgrid"
    pause_label: str | None = None
    keep_tiers: bool = True
    files: OutputFiles = field(default_factory=OutputFiles)

    def __post_init__(self) -> None:
        if self.format not in SUFFIXES:
            raise InputError(f"the format must be {name_some(SUFFIXES)}, not {self.format!r}")
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file; the output needs a folder")

    def write(self, features: FeatureSet, found: Mapping[str, Labels]) -> None:
        """Write a file for each recording that has an utterance in `found`."""
        utterances = [u for u in features.corpus.utterances if u.id in found]
        for target, group in self.targets(utterances).items():
            first = group[0]
            rate = features.front_end.frame_rate
            ends = [u.start + features.lengths[u.id] / rate for u in group]
            duration = max(ends) if first.is_precomputed else audio_info(first.audio)[1]
            labels = {replace(u, end=min(u.end or duration, duration)): found[u.id] for u in group}
            if self.format in ("srt", "vtt"):
                self._write_subtitles(target, labels, first.audio)
            else:
                text = self._tiers_text(target, labels, duration, features.corpus.encoding)
                self.files.write(target, text, first.audio)

    def targets(self, utterances: Sequence[Utterance]) -> dict[Path, list[Utterance]]:
        """Return the files to write, with the utterances of each.

        Raises:
            InputError: If two recordings would share a file, or a file must not be written.
        """
        recordings: dict[Path, list[Utterance]] = {}
        for u in sorted(utterances, key=lambda u: (u.start, u.id)):
            target = path_inside(self.folder, u.recording or u.id, SUFFIXES[self.format])
            recordings.setdefault(target, []).append(u)
        sources = {}
        for target, group in recordings.items():
            if len({u.recording or u.id for u in group}) > 1:
                names = name_some(u.id for u in group)
                raise InputError(f"recordings {names} would share {target}")
            sources[target] = (group[0].audio, group[0].annotation)
        self.files.refuse_corpus(sources)
        return recordings

    def _write_subtitles(
        self, target: Path, found: Mapping[Utterance, Labels], audio: Path
    ) -> None:
        cues = [
            (u.speaker_name, Segment(x.start, x.end, x.text))
            for u, labels in found.items()
            for x in labels.sentences or ()
        ]
        text = format_subtitles(cues, self.format == "vtt")
        drafts = []
        if any(labels.is_draft for labels in found.values()):
            as_read = parse_subtitles(target, text).tiers
            drafts = record_subtitles({tier.name: tier.segments for tier in as_read}, audio)
        self.files.write(target, text, audio, drafts=drafts)

    def _tiers_text(
        self, target: Path, found: Mapping[Utterance, Labels], duration: float, encoding: str | None
    ) -> str:
        tiers = new_tiers(found, self.pause_label)
        first = next(iter(found))
        audio = None if first.is_precomputed else first.audio
        source = first.annotation if self.keep_tiers else None
        former = read_transcript(source, encoding, audio) if source else Annotation([])
        is_draft = any(labels.is_draft for labels in found.values())
        drafted = {x.name: x.labeled for x in tiers if is_draft and x.name.endswith("utterances")}
        marks = marks_for(drafted, (segment for tier in former.tiers for segment in tier.typed))
        if self.format == "elan" and source and source.suffix.lower() == ".eaf":
            document = read_xml(source, encoding)
            new = {tier.name for tier in tiers}
            taken = new | {tier.get("TIER_ID", "") for tier in document.iter("TIER")}
            elan_output.rename_tiers(document, {name: kept_name(name, taken) for name in new})
        else:
            document = elan_output.new_document()
            tiers = with_kept_tiers(tiers, former.tiers)
            taken = {tier.name for tier in tiers}
            marks += former.marks
            duration = max([duration, *(x.end for tier in former.tiers for x in tier.labeled)])
        if marks:
            tiers.append(Tier(free_name(MARKS_TIER, taken), tuple(as_points(marks)), points=True))
        if self.format == "textgrid":
            segments = {tier.name: tier.segments for tier in tiers}
            return format_textgrid(segments, duration, {x.name for x in tiers if x.points})
        origin = origin_of(document, audio)
        if audio:
            elan_output.link_media(document, audio, target.parent, source and source.parent)
        return elan_output.format_elan(document, tiers, duration, origin)


def list_mismatches(aligned: Sequence[AlignedUtterance], folder: Path, files: OutputFiles) -> None:
    """Write all mismatches as a table in `folder`. With none, remove an earlier run's table."""
    header = ("recording", "speaker", "start", "end", "kind", "text")
    rows = [
        (u.recording, u.speaker, f"{x.start:.2f}", f"{x.end:.2f}", x.kind, x.text)
        for u in aligned
        for x in u.mismatches
    ]
    if rows:
        files.write(folder / MISMATCH_FILE, format_csv(header, rows))
    else:
        files.remove(folder / MISMATCH_FILE)
