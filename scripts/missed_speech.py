"""The speech that `segment` misses in noise and in a room, and the noise that it takes for speech.

    python scripts/missed_speech.py timit NOISE_FOLDER --music MUSIC_FOLDER

The last line of output is JSON.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import soundfile
from surroundings import RATE, in_room, sounds_in, with_noise

import sslspeech
from sslspeech.data.audio import read_audio
from sslspeech.data.corpora.named import locate
from sslspeech.data.readers import read_speech
from sslspeech.errors import plain_errors
from sslspeech.segmentation.speech import SENSITIVITY

CLIPS = 100
LOUDNESS = 0.03
BACKGROUND = 3e-4
GAP = (0.5, 3.0)  # Seconds.
SPEECH_SHARE = 0.1  # Of a clip's peak level. Each 20 ms that is louder counts as speech.
BLOCK = RATE // 50


def compose(corpus: str, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return random clips with gaps between them, and whether each sample is speech."""
    utterances = read_speech(locate(corpus)).utterances
    parts, is_speech = [], []
    for number in random.permutation(len(utterances))[:CLIPS]:
        samples = read_audio(utterances[number].audio, RATE).numpy()
        blocks = samples[: len(samples) // BLOCK * BLOCK].reshape(-1, BLOCK)
        is_loud = blocks.std(1) > SPEECH_SHARE * blocks.std(1).max()
        gap = round(RATE * random.uniform(*GAP))
        parts += [LOUDNESS * blocks.ravel() / blocks[is_loud].std(), np.zeros(gap)]
        is_speech += [is_loud.repeat(BLOCK), np.zeros(gap, bool)]
    return np.concatenate(parts), np.concatenate(is_speech)


def measure(corpus: str, noise: Path, music: Path | None, sensitivity: float) -> dict[str, float]:
    """Return the percent of speech missed, and that of noise or music alone taken for speech."""
    random = np.random.default_rng(0)

    def covered(signal: np.ndarray) -> np.ndarray:
        with tempfile.TemporaryDirectory() as folder:
            heard = signal + random.normal(0, BACKGROUND, len(signal))
            soundfile.write(path := Path(folder, "talk.wav"), heard, RATE, "FLOAT")
            turns = sslspeech.segment(path, sensitivity=sensitivity)["talk"]
        is_covered = np.zeros(len(signal), bool)
        for start, end, _ in turns:
            is_covered[round(RATE * start) : round(RATE * end)] = True
        return is_covered

    speech, is_speech = compose(corpus, random)
    room = in_room(speech, random)
    noises = list(sounds_in(noise).values())
    conditions = {
        "quiet": [speech],
        "noise": [with_noise(speech, sound, LOUDNESS) for sound in noises],
        "room": [room],
        "room_and_noise": [with_noise(room, sound, LOUDNESS) for sound in noises],
    }
    shares = {
        f"missed_in_{name}": np.mean([~covered(signal)[is_speech] for signal in signals])
        for name, signals in conditions.items()
    }
    alone = {"noise": noises} | ({"music": list(sounds_in(music).values())} if music else {})
    for name, sounds in alone.items():
        shares[f"{name}_taken"] = np.concatenate([covered(sound) for sound in sounds]).mean()
    return {name: round(100 * float(share), 1) for name, share in shares.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Measure the speech that segment misses.")
    parser.add_argument("corpus", choices=("timit", "an4", "mboshi", "killkan"))
    parser.add_argument("noise", type=Path, help="a folder of noises")
    parser.add_argument("--music", type=Path, help="a folder of pieces without singing")
    parser.add_argument("--sensitivity", type=float, default=SENSITIVITY)
    with plain_errors():
        print(json.dumps(measure(**vars(parser.parse_args()))))
