"""Lay out half an hour of Kichwa as a linguist's recordings, for the README and the tutorial."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile

from sslspeech.data.audio import read_audio
from sslspeech.data.corpora import killkan
from sslspeech.data.corpora.named import locate
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.corpus import Utterance
from sslspeech.data.readers import read_speech
from sslspeech.errors import InputError, plain_errors
from sslspeech.runtime.progress import show_log

TRANSCRIBED_EPISODES = (1, 2)
TRANSCRIBED_SECONDS = 19 * 60
NEW_EPISODE = 15
SYNTHETIC_CLIPS = 30  # Of each kind.
RATE = 16000

Clips = dict[str, Utterance]  # By the name that each is given.


def episode(number: int) -> Clips:
    """Return the transcribed clips of an episode of Killkan, in their order."""
    corpus = killkan.by_episode(read_speech(locate("killkan") / f"Chapter{number}"))
    clips = {f"ep{number:02d}-{int(u.audio.stem):03d}": u for u in corpus.utterances if u.text}
    return dict(sorted(clips.items()))


def kichwa_clips() -> tuple[Clips, Clips]:
    """Return the first minutes of the drama, and a later episode."""
    clips = [clip for number in TRANSCRIBED_EPISODES for clip in episode(number).items()]
    ends = np.cumsum([len(samples_of(utterance)) / RATE for _, utterance in clips])
    return dict(clips[: int((ends <= TRANSCRIBED_SECONDS).sum())]), episode(NEW_EPISODE)


def synthetic_clips() -> tuple[Clips, Clips]:
    """Return two sets of built-in speech."""
    utterances: Sequence[Utterance] = read_speech(synthetic_corpus("es")).utterances
    transcribed, new = ({u.id: u for u in utterances[n::5][:SYNTHETIC_CLIPS]} for n in (0, 1))
    return transcribed, new


def samples_of(utterance: Utterance) -> np.ndarray:
    """Read an utterance's audio."""
    return read_audio(utterance.audio, RATE).numpy()


def lay_out(folder: Path, synthetic: bool) -> None:
    """Write `transcribed/`, `new/`, the transcripts of the latter, and `word.wav`."""
    if folder.exists():
        raise InputError(f"{folder} exists; choose a new folder")
    transcribed, new = synthetic_clips() if synthetic else kichwa_clips()
    for kind, clips in (("transcribed", transcribed), ("new", new)):
        (folder / kind).mkdir(parents=True)
        for name, utterance in clips.items():
            soundfile.write(folder / kind / f"{name}.wav", samples_of(utterance), RATE)
    for name, utterance in transcribed.items():
        (folder / "transcribed" / f"{name}.txt").write_text(f"{utterance.text}\n", encoding="utf-8")
    lines = (f"{name} {' '.join((u.text or '').split())}\n" for name, u in new.items())
    (folder / "corrected.txt").write_text("".join(lines), encoding="utf-8")

    source = min(new)
    samples = samples_of(new[source])
    middle = len(samples) // 2
    soundfile.write(folder / "word.wav", samples[middle - RATE // 3 : middle + RATE // 3], RATE)
    print(f"Wrote {len(transcribed) + len(new)} clips to {folder}. word.wav is cut from {source}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--synthetic", action="store_true", help="use built-in speech instead")
    show_log()
    with plain_errors():
        lay_out(**vars(parser.parse_args()))
