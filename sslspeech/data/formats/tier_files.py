"""Writing tiers as a new TextGrid or ELAN file for each recording."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from sslspeech.data.annotations.tiers import Tier
from sslspeech.data.audio import audio_info
from sslspeech.data.formats.elan_output import new_elan_file
from sslspeech.data.formats.file_names import legible, path_inside
from sslspeech.data.formats.textgrid_output import format_textgrid
from sslspeech.runtime.outputs import OutputFiles


def targets_for(recordings: Iterable[Path], folder: Path, suffix: str) -> dict[Path, Path]:
    """Return each recording's file, named by its stem, or by its path where stems collide."""
    recordings = list(recordings)
    stems = Counter(audio.stem for audio in recordings)
    targets = {}
    for audio in recordings:
        name = audio.stem
        if stems[name] > 1:
            name = os.path.relpath(audio, os.path.commonpath([x.parent for x in recordings]))
        targets[audio] = path_inside(folder, legible(name), suffix)
    return targets


def write_tiers(target: Path, tiers: Sequence[Tier], audio: Path, files: OutputFiles) -> None:
    """Write a recording's tiers, in the format that the target's suffix names."""
    if target.suffix == ".eaf":
        text = new_elan_file(audio, target.parent, tiers)
    else:
        text = format_textgrid({tier.name: tier.segments for tier in tiers}, audio_info(audio)[1])
    files.write(target, text, audio)
