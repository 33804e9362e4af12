"""The diarization error on conversations that are composed of a corpus's clips.

    python scripts/conversations.py timit

Several corpora make conversations that mix them. The last line of output is JSON.
"""

import argparse
import json
import tempfile
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile

import sslspeech
from sslspeech.data.audio import read_audio
from sslspeech.data.corpora.named import locate
from sslspeech.data.corpus import Utterance
from sslspeech.data.readers import read_speech
from sslspeech.errors import plain_errors
from sslspeech.evaluation.diarization import diarization_errors
from sslspeech.segmentation.turns import Turn

RATE = 16000
SPEAKERS = range(2, 7)
CLIPS = 10  # Of each speaker.
LOUDNESS = 0.05
PAUSE = (0.1, 0.8)  # Seconds.
SPEECH_SHARE = (
    0.03  # Of a clip's peak level. Its reference runs from the first such 20 ms to the last.
)


def compose(clips: Sequence[Utterance], path: Path, random: np.random.Generator) -> list[Turn]:
    """Write the clips in a random order, equally loud, and return who speaks when."""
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
    soundfile.write(path, signal + random.normal(0, 2e-4, len(signal)), RATE, "FLOAT")
    return turns


def measure(corpora: Sequence[str], repeats: int, seed: int) -> dict[str, object]:
    """Return the errors in percent, with the number of speakers found and given, and the speed."""
    speakers: list[dict[str, list[Utterance]]] = []
    for name in corpora:
        speakers.append({})
        for utterance in read_speech(locate(name)).utterances:
            speakers[-1].setdefault(utterance.speaker, []).append(utterance)
    random = np.random.default_rng(seed)
    totals: dict[str, dict[str, float]] = {"found": defaultdict(float), "given": defaultdict(float)}
    rightly_counted, seconds, spent = [], 0.0, 0.0
    for count in [n for n in SPEAKERS if n <= sum(map(len, speakers))] * repeats:
        # The corpora take turns to give a speaker.
        draws = [
            (turn, own[name])
            for own in speakers
            for turn, name in enumerate(random.permutation(list(own)))
        ]
        chosen = [own for _, own in sorted(draws, key=lambda draw: draw[0])[:count]]
        clips = [own[at] for own in chosen for at in random.permutation(len(own))[:CLIPS]]
        with tempfile.TemporaryDirectory() as folder:
            reference = compose(clips, path := Path(folder, "talk.wav"), random)
            started = time.process_time()
            found = sslspeech.segment(path)["talk"]
            spent += time.process_time() - started
            given = sslspeech.segment(path, speakers=count)["talk"]
        seconds += reference[-1].end
        rightly_counted.append(len({turn.speaker for turn in found}) == count)
        for name, turns in (("found", found), ("given", given)):
            for kind, amount in diarization_errors(reference, turns).items():
                totals[name][kind] += amount
    rates = {
        name: {kind: round(100 * own[kind] / own["speech"], 1) for kind in own if kind != "speech"}
        for name, own in totals.items()
    }
    counted = f"{sum(rightly_counted)} of {len(rightly_counted)}"
    errors = {name: {"der": round(sum(own.values()), 1), **own} for name, own in rates.items()}
    return {**errors, "rightly_counted": counted, "times_real_time": round(seconds / spent)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Measure diarization on composed conversations.")
    parser.add_argument("corpora", nargs="+", choices=("timit", "an4", "mboshi"))
    parser.add_argument("--repeats", type=int, default=4, help="of each number of speakers")
    parser.add_argument("--seed", type=int, default=0)
    with plain_errors():
        print(json.dumps(measure(**vars(parser.parse_args()))))
