"""Writing timed words and phones as a TextGrid per recording."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from sslspeech.data.audio import audio_info
from sslspeech.data.corpus import Segment, Utterance
from sslspeech.data.formats.textgrid_output import format_textgrid, path_inside
from sslspeech.errors import InputError, name_some
from sslspeech.features.batches import FeatureSet
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.runtime.files import write_text

# By level, such as `word`: tokens in seconds of the recording.
Levels = Mapping[str, Sequence[Word]]


def write_textgrids(folder: Path, features: FeatureSet, found: Mapping[str, Levels]) -> None:
    """For the utterances that `found` names. Nothing is written if any file would do harm."""
    recordings: dict[Path, list[Utterance]] = {}
    for utterance in sorted(features.corpus.utterances, key=lambda u: (u.start, u.id)):
        if utterance.id in found:
            target = path_inside(folder, utterance.recording or utterance.id, ".TextGrid")
            recordings.setdefault(target, []).append(utterance)
    for target, own in recordings.items():
        if len({u.recording or u.id for u in own}) > 1:
            raise InputError(f"recordings {name_some(u.id for u in own)} would share {target}")
        if target.exists() and target.resolve().parent == own[0].audio.resolve().parent:
            raise InputError(
                f"{target} is part of the corpus; choose another folder for the output"
            )
    for target, own in recordings.items():
        ends = (u.start + features.lengths[u.id] / features.front_end.frame_rate for u in own)
        duration = max(ends) if own[0].is_precomputed else audio_info(own[0].audio)[1]
        write_text(target, format_textgrid(_tiers(own, found), duration))


def _tiers(
    utterances: Sequence[Utterance], found: Mapping[str, Levels]
) -> dict[str, list[Segment]]:
    """Each level, then each level's confidences; per speaker, if there are several."""
    several, tiers = len({u.speaker for u in utterances}) > 1, dict[str, list[Segment]]()
    for utterance in utterances:
        prefix, levels = f"{utterance.speaker} - " * several, found[utterance.id]
        for name, items in levels.items():
            labels = (Segment(x.start, x.end, x.text) for x in items)
            tiers.setdefault(f"{prefix}{name}s", []).extend(labels)
        for name, items in levels.items():
            scores = (Segment(x.start, x.end, f"{x.confidence:.2f}") for x in items)
            tiers.setdefault(f"{prefix}{name} confidence", []).extend(scores)
    return tiers
