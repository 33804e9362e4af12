"""The diarization error on conversations that are composed of a corpus's clips.

    python scripts/conversations.py timit

Several corpora make conversations that mix them. The last line of output is JSON.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
from surroundings import RATE, in_room, sounds_in, with_noise

import sslspeech
from sslspeech.data.audio import read_audio
from sslspeech.data.corpora.named import locate
from sslspeech.data.corpus import Utterance
from sslspeech.data.readers import read_speech
from sslspeech.errors import plain_errors
from sslspeech.evaluation.diarization import as_one_speaker, count_speakers, error_rates
from sslspeech.segmentation.turns import Turn

SPEAKERS = range(2, 7)
CLIPS = 10  # Of each speaker.
LOUDNESS = 0.05
PAUSE = (0.1, 0.8)  # Seconds.
SPEECH_SHARE = (
    0.03  # Of a clip's peak level. Its reference runs from the first such 20 ms to the last.
)

Speakers = dict[str, list[Utterance]]


def compose(
    clips: Sequence[Utterance], random: np.random.Generator
) -> tuple[np.ndarray, list[Turn]]:
    """Return the clips joined in a random order, equally loud, and who speaks when."""
    parts, turns, reached = [], [], 0.0
    for number in random.permutation(len(clips)):
        samples = read_audio(clips[number].audio, RATE).numpy()
        levels = samples[: len(samples) // 320 * 320].reshape(-1, 320).std(1)
        first, last = np.flatnonzero(levels > SPEECH_SHARE * levels.max())[[0, -1]] / 50
        turns.append(Turn(reached + first, reached + last + 0.02, clips[number].speaker))
        pause = np.zeros(round(RATE * random.uniform(*PAUSE)))
        parts += [LOUDNESS * samples / samples.std(), pause]
        reached += (len(samples) + len(pause)) / RATE
    signal = np.concatenate(parts)
    return signal + random.normal(0, 2e-4, len(signal)), turns


def draw_clips(
    corpora: Sequence[Speakers], count: int, random: np.random.Generator
) -> list[Utterance]:
    """Return some clips of each of `count` speakers. The corpora take turns to give a speaker."""
    draws = [
        (turn, own[name])
        for own in corpora
        for turn, name in enumerate(random.permutation(list(own)))
    ]
    chosen = [own for _, own in sorted(draws, key=lambda draw: draw[0])[:count]]
    return [own[at] for own in chosen for at in random.permutation(len(own))[:CLIPS]]


def in_a_row(recordings: Sequence[Sequence[Turn]], starts: np.ndarray) -> list[Turn]:
    """Return several recordings' turns as those of one, so that a name must mean one person."""
    pairs = zip(recordings, starts, strict=False)
    return [Turn(at + x.start, at + x.end, x.speaker) for turns, at in pairs for x in turns]


def measure(
    corpora: Sequence[str], repeats: int, seed: int, noise: Path | None, room: bool
) -> dict[str, object]:
    """Return the errors in percent, and the speed.

    The number of speakers is `found` or `given`. `one_speaker` has all the speech that was found.
    `across_folder` scores the conversations as one, in which each person must have one name.
    """
    speakers: list[Speakers] = []
    for name in corpora:
        speakers.append({})
        for utterance in read_speech(locate(name)).utterances:
            speakers[-1].setdefault(utterance.speaker, []).append(utterance)
    noises = list(sounds_in(noise).values()) if noise else []
    random, rooms = np.random.default_rng(seed), np.random.default_rng(seed)
    counts = [n for n in SPEAKERS if n <= sum(map(len, speakers))] * repeats
    references, given, starts = [], [], np.zeros(len(counts) + 1)
    with tempfile.TemporaryDirectory() as folder:
        for number, count in enumerate(counts):
            signal, reference = compose(draw_clips(speakers, count, random), random)
            if room:
                signal = in_room(signal, rooms)
            if noises:
                signal = with_noise(signal, noises[number % len(noises)], LOUDNESS)
            soundfile.write(path := Path(folder, f"{number:04d}.wav"), signal, RATE, "FLOAT")
            references.append(reference)
            given.append(sslspeech.segment(path, speakers=count)[path.stem])
            starts[number + 1] = starts[number] + len(signal) / RATE
        started = time.process_time()
        found = list(sslspeech.segment(folder).values())
        spent = time.process_time() - started
    counted = sum(np.equal(list(map(count_speakers, found)), counts))
    return {
        "found": error_rates(references, found),
        "given": error_rates(references, given),
        "one_speaker": error_rates(references, list(map(as_one_speaker, found))),
        "across_folder": error_rates([in_a_row(references, starts)], [in_a_row(found, starts)]),
        "rightly_counted": f"{counted} of {len(counts)}",
        "times_real_time": round(starts[-1] / spent),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Measure diarization on composed conversations.")
    parser.add_argument("corpora", nargs="+", choices=("timit", "an4", "mboshi"))
    parser.add_argument("--repeats", type=int, default=4, help="of each number of speakers")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--noise", type=Path, help="a folder of noises, to put under the speech")
    parser.add_argument("--room", action="store_true", help="put the speech in an echoing room")
    with plain_errors():
        print(json.dumps(measure(**vars(parser.parse_args()))))
