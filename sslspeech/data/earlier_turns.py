"""The names that recordings' speakers have already, so that segmenting again can keep them."""

import math
from contextlib import suppress
from pathlib import Path

from sslspeech.data.annotations.files import read_tiers
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.text import read_text
from sslspeech.errors import InputError
from sslspeech.segmentation.people import NUMBERED
from sslspeech.segmentation.turns import Turn


def turns_in_corpus(corpus: Corpus) -> dict[str, list[Turn]]:
    """Return the segments of each recording whose tiers name their speakers."""
    turns: dict[str, list[Turn]] = {}
    for u in corpus.utterances:
        if speaker := _speaker_of_tier(u):
            turns.setdefault(u.recording or u.id, []).append(
                Turn(u.start, u.end or math.inf, speaker)
            )
    return turns


def turns_in_output(path: Path) -> list[Turn]:
    """Return the numbered speakers' turns in a file of `segment`, or none if it cannot be read.

    Any other tier there may be a person's notes or translation, so its name is not used.
    """
    turns = []
    with suppress(InputError, OSError, ValueError):
        if path.suffix == ".rttm":
            turns = rttm_turns(path)
        else:
            turns = [Turn(x.start, x.end, t.name) for t in read_tiers(path) for x in t.segments]
    named = (turn._replace(speaker=turn.speaker.replace("_", " ")) for turn in turns)
    return [turn for turn in named if NUMBERED.fullmatch(turn.speaker)]


def rttm_turns(path: Path) -> list[Turn]:
    """Return the turns in one recording's file of NIST's RTTM format."""
    lines = (line.split() for line in read_text(path).splitlines() if line.startswith("SPEAKER"))
    return [
        Turn(float(start), float(start) + float(seconds), speaker)
        for _, _, _, start, seconds, _, _, speaker, *_ in lines
    ]


def _speaker_of_tier(utterance: Utterance) -> str | None:
    """Return the speaker that an utterance's tier names. A recording or a folder is none."""
    if utterance.tier is None:
        return None
    is_folder = utterance.audio.parent.as_posix().endswith(f"/{utterance.speaker}")
    if is_folder or utterance.speaker == utterance.recording:
        return utterance.tier if NUMBERED.fullmatch(utterance.tier) else None
    return utterance.speaker_name
