"""Writing the hits of a search as a TextGrid or an ELAN file for each recording."""

from collections.abc import Sequence
from pathlib import Path

from sslspeech.data.annotations.tiers import Tier
from sslspeech.data.corpus import Segment
from sslspeech.data.formats.tier_files import targets_for, write_tiers
from sslspeech.retrieval.hits import Hit
from sslspeech.runtime.outputs import OutputFiles


def write_hit_tiers(hits: Sequence[Hit], folder: Path, elan: bool, files: OutputFiles) -> None:
    """Write a tier for each query, with scores as labels. Missing audio gets no file."""
    recordings: dict[Path, dict[str, list[Segment]]] = {}
    for hit in hits:
        if not hit.audio.is_file():
            continue
        segment = Segment(hit.recording_start, hit.recording_end, f"{hit.score:.2f}")
        recordings.setdefault(hit.audio, {}).setdefault(hit.query, []).append(segment)
    targets = targets_for(recordings, folder, ".eaf" if elan else ".TextGrid")
    files.refuse_corpus({target: [audio] for audio, target in targets.items()})
    for audio, queries in recordings.items():
        tiers = [Tier(query, tuple(segments)) for query, segments in queries.items()]
        write_tiers(targets[audio], tiers, audio, files)
