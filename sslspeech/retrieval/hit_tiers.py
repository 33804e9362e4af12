"""Writing the hits of a search as a TextGrid or an ELAN file for each recording."""

import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from sslspeech.data.audio import audio_info
from sslspeech.data.corpus import Segment
from sslspeech.data.formats import elan_output
from sslspeech.data.formats.file_names import legible, path_inside
from sslspeech.data.formats.textgrid_output import format_textgrid
from sslspeech.retrieval.hits import Hit
from sslspeech.runtime.outputs import OutputFiles


def write_hit_tiers(hits: Sequence[Hit], folder: Path, elan: bool, files: OutputFiles) -> None:
    """Write a tier for each query, with scores as labels. Missing audio gets no file."""
    recordings: dict[Path, dict[str, list[Segment]]] = {}
    for hit in (hit for hit in hits if hit.audio.is_file()):
        segment = Segment(hit.recording_start, hit.recording_end, f"{hit.score:.2f}")
        recordings.setdefault(hit.audio, {}).setdefault(hit.query, []).append(segment)
    stems, targets = Counter(audio.stem for audio in recordings), {}
    for audio in recordings:
        name = audio.stem
        if stems[name] > 1:
            name = os.path.relpath(audio, os.path.commonpath([x.parent for x in recordings]))
        targets[audio] = path_inside(folder, legible(name), ".eaf" if elan else ".TextGrid")
    files.refuse_corpus({target: [audio] for audio, target in targets.items()})
    for audio, tiers in recordings.items():
        if elan:
            document = elan_output.new_document()
            elan_output.link_media(document, audio, targets[audio].parent, None)
            text = elan_output.format_elan(document, tiers, audio_info(audio)[1])
        else:
            text = format_textgrid(tiers, audio_info(audio)[1])
        files.write(targets[audio], text, audio)
