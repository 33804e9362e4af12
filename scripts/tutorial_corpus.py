"""Lay out three episodes of a Kichwa drama as a linguist's recordings, for the tutorial.

Killkan is distributed as clips, so each recording is composed of them, with pauses between. With
`--type`, this script then stands in for the person at ELAN, from Killkan's text.
"""

import argparse
import json
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import soundfile

from sslspeech.data.annotations.marks import MARKS_TIER
from sslspeech.data.audio import read_audio
from sslspeech.data.corpora import killkan
from sslspeech.data.corpora.named import locate
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.corpus import Utterance
from sslspeech.data.readers import read_speech
from sslspeech.errors import InputError, plain_errors
from sslspeech.runtime.progress import show_log

EPISODES = (1, 2, 15)
SYNTHETIC_CLIPS = 24  # In each recording.
SYNTHETIC_VOICES = ("m1", "f1")
RATE = 16000
PAUSE = 0.8  # Seconds between two clips.
SAME_EDGE = 0.7  # Seconds, within which a segment is a clip.
TRUTH = ".truth.json"

Spoken = tuple[float, float, str]


def episode(number: int) -> list[Utterance]:
    """Return the transcribed clips of an episode of Killkan, in their order."""
    corpus = killkan.by_episode(read_speech(locate("killkan") / f"Chapter{number}"))
    return sorted((u for u in corpus.utterances if u.text), key=lambda u: int(u.audio.stem))


def synthetic_episode(number: int) -> list[Utterance]:
    """Return a dialogue of built-in speech."""
    spoken = [
        u for u in read_speech(synthetic_corpus("es")).utterances if u.speaker in SYNTHETIC_VOICES
    ]
    return [
        spoken[at]
        for at in np.random.default_rng(number).permutation(len(spoken))[:SYNTHETIC_CLIPS]
    ]


def join(clips: Sequence[Utterance], path: Path) -> list[Spoken]:
    """Write clips as one recording, and return what is said when."""
    parts, spoken, reached = [], [], 0.0
    for clip in clips:
        samples = read_audio(clip.audio, RATE).numpy()
        spoken.append((reached, reached + len(samples) / RATE, " ".join((clip.text or "").split())))
        parts += [samples, np.zeros(round(PAUSE * RATE))]
        reached = spoken[-1][1] + PAUSE
    soundfile.write(path, np.concatenate(parts), RATE)
    return spoken


def lay_out(folder: Path, synthetic: bool) -> None:
    """Write `recordings/`, the text of the last of them, and `word.wav`."""
    if folder.exists():
        raise InputError(f"{folder} exists; choose a new folder")
    (folder / "recordings").mkdir(parents=True)
    (folder / "new").mkdir()
    truth = {}
    for number in EPISODES:
        path = folder / ("new" if number == EPISODES[-1] else "recordings") / f"ep{number:02d}.wav"
        truth[path.stem] = join(synthetic_episode(number) if synthetic else episode(number), path)
    (folder / TRUTH).write_text(json.dumps(truth), encoding="utf-8")
    said = " ".join(text for *_, text in truth[path.stem])
    (folder / "corrected.txt").write_text(f"{path.stem} {said}\n", encoding="utf-8")

    middle = sum(truth["ep01"][0][:2]) / 2
    word = read_audio(folder / "recordings" / "ep01.wav", RATE, None, middle - 0.35, middle + 0.35)
    soundfile.write(folder / "word.wav", word.numpy(), RATE)
    print(f"Wrote {len(truth)} recordings to {folder}. word.wav is at {middle:.1f} s of ep01.")


def type_in(folder: Path, name: str) -> None:
    """Write the true text into each segment of a recording that is one or more whole clips."""
    spoken: list[Spoken] = json.loads((folder / TRUTH).read_bytes())[name]
    tree = ElementTree.parse(path := next(folder.rglob(f"{name}.eaf")))
    times = {
        x.get("TIME_SLOT_ID"): int(x.attrib["TIME_VALUE"]) / 1000 for x in tree.iter("TIME_SLOT")
    }
    typed = 0
    tiers = (tier for tier in tree.iter("TIER") if tier.get("TIER_ID") != MARKS_TIER)
    for segment in (x for tier in tiers for x in tier.iter("ALIGNABLE_ANNOTATION")):
        start, end = (times[segment.get(f"TIME_SLOT_REF{side}")] for side in "12")
        clips = [clip for clip in spoken if clip[0] < end - 0.2 and start + 0.2 < clip[1]]
        if clips and max(abs(clips[0][0] - start), abs(clips[-1][1] - end)) < SAME_EDGE:
            text = " ".join(text for *_, text in clips)
            # A draft that was right is marked as checked, with a full stop.
            segment[0].text = f"{text}." if segment[0].text == text.lower() else text
            typed += 1
    tree.write(path, "UTF-8", xml_declaration=True)
    print(f"Typed {typed} segments of {path}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--synthetic", action="store_true", help="use built-in speech instead")
    parser.add_argument("--type", metavar="RECORDING", help="type or correct its segments instead")
    arguments = parser.parse_args()
    show_log()
    with plain_errors():
        if arguments.type:
            type_in(arguments.folder, arguments.type)
        else:
            lay_out(arguments.folder, arguments.synthetic)
