"""Writing the hits of a search as a TextGrid or an ELAN file for each recording."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from sslspeech.data.audio import audio_info
from sslspeech.data.corpus import Segment
from sslspeech.data.formats import elan_output
from sslspeech.data.formats.textgrid_output import format_textgrid, path_inside
from sslspeech.errors import InputError
from sslspeech.retrieval.catalog import Catalog, Hit
from sslspeech.runtime.files import write_text


def write_hit_tiers(
    index: Catalog[Any], hits: Sequence[Hit], folder: Path, elan: bool = False
) -> None:
    """A tier for each query, with the score as each hit's label. Nothing is written if a file
    would replace one beside the recordings."""
    recordings: dict[Path, dict[str, list[Segment]]] = {}
    for query, name, start, end, score in hits:
        tiers, origin = recordings.setdefault(index.utterance(name).audio, {}), index.origin(name)
        tiers.setdefault(query, []).append(Segment(origin + start, origin + end, f"{score:.2f}"))
    if not recordings:
        return
    top = os.path.commonpath([audio.parent for audio in recordings])
    stems = [audio.stem for audio in recordings]
    texts = {}
    for audio, tiers in recordings.items():
        name = audio.stem if stems.count(audio.stem) == 1 else str(audio.relative_to(top))
        target = path_inside(folder, name, ".eaf" if elan else ".TextGrid")
        if target.exists() and target.resolve().parent == audio.resolve().parent:
            raise InputError(f"{target} is part of the corpus; choose another folder for the hits")
        if elan:
            elan_output.link_media(
                document := elan_output.new_document(), audio, target.parent, None
            )
            texts[target] = elan_output.format_elan(document, tiers, audio_info(audio)[1])
        else:
            texts[target] = format_textgrid(tiers, audio_info(audio)[1])
    for target, text in texts.items():
        write_text(target, text)
