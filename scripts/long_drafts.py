"""Drafting Kichwa episodes that are composed of their clips, with music and noise in the gaps.

    python scripts/long_drafts.py runs/kichwa MUSIC_FOLDER --episodes 15 16

The last line of output is JSON.
"""

import argparse
import json
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import lfilter
from tutorial_corpus import RATE, episode

import sslspeech
from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpus import Utterance
from sslspeech.data.readers import read_speech
from sslspeech.errors import plain_errors
from sslspeech.evaluation.scores import Scores

PAUSE = (0.3, 1.5)  # Seconds.
INTERLUDE = (3.0, 10.0)
INTERLUDE_SHARE = 0.1  # Of the gaps that hold music, and of those that hold loud noise.
BACKGROUND = 1e-3
SAME_EDGE = 0.5

Span = tuple[float, float]


def compose(
    clips: Sequence[Utterance], music: Sequence[Path], path: Path, random: np.random.Generator
) -> tuple[list[Span], list[Span]]:
    """Write a recording, and return the times of its clips and of its music."""
    parts: list[np.ndarray] = []
    spoken, played = [], []

    def add(samples: np.ndarray) -> Span:
        start = sum(map(len, parts)) / RATE
        parts.extend([samples, np.zeros(round(RATE * random.uniform(*PAUSE)))])
        return start, start + len(samples) / RATE

    for clip in clips:
        speech = read_audio(clip.audio, RATE).numpy()
        spoken.append(add(speech))
        lot, seconds = random.random(), random.uniform(*INTERLUDE)
        if lot < INTERLUDE_SHARE:
            piece = music[int(random.integers(len(music)))]
            start = random.uniform(0, audio_info(piece)[1] - seconds)
            tune = read_audio(piece, RATE, None, start, start + seconds).numpy()
            played.append(add(tune * speech.std() / tune.std()))
        elif lot < 2 * INTERLUDE_SHARE:
            noise = lfilter([1], [1, -0.9], random.normal(size=round(RATE * seconds)))
            add(0.5 * noise * speech.std() / noise.std())
    signal = np.concatenate(parts)
    soundfile.write(path, signal + random.normal(0, BACKGROUND, len(signal)), RATE, "FLOAT")
    return spoken, played


def measure(run: Path | None, music: Path, episodes: Sequence[int]) -> dict[str, float]:
    """Return the errors of the long drafts and of the clips', and how the segments fall."""
    model = sslspeech.load(run) if run else None
    pieces = [u.audio for u in read_speech(music).utterances]
    said, drafted, of_clips, matched = {}, {}, {}, []
    music_seconds, worded_seconds = 0.0, 0.0
    for number in episodes:
        clips = episode(number)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "episode.wav")
            spoken, played = compose(clips, pieces, path, np.random.default_rng(number))
            found = np.array([turn[:2] for turn in sslspeech.segment(path)["episode"]])
            matched += [np.abs(found - span).max(1).min() < SAME_EDGE for span in spoken]
            if model:
                (draft,) = model.transcribe(path)
                found = np.array([(word.start, word.end) for word in draft.words])
                texts = {x.id: x.text for x in model.transcribe(clips[0].audio.parents[1])}
                name = f"episode {number}"
                said[name] = [word for u in clips for word in model.reference_of(u.text or "")]
                of_clips[name] = " ".join(texts[u.id] for u in clips).split()
                drafted[name] = draft.text.split()
        for start, end in played:
            music_seconds += end - start
            worded_seconds += np.diff(found.clip(start, end)).sum()
    figures = {
        "segments_matched": 100 * float(np.mean(matched)),
        "music_with_words": 100 * float(worded_seconds / music_seconds),
        "music_seconds": music_seconds,
    }
    if model:
        figures["cer"] = Scores.of_words(said, drafted).cer
        figures["cer_of_clips"] = Scores.of_words(said, of_clips).cer
    return {name: round(figure, 1) for name, figure in figures.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Measure drafts of long, composed recordings.")
    parser.add_argument("run", type=Path, nargs="?", help="a recognizer; without one, only segment")
    parser.add_argument("music", type=Path, help="a folder of pieces, each over 10 s long")
    parser.add_argument("--episodes", type=int, nargs="+", default=(15, 16))
    with plain_errors():
        print(json.dumps(measure(**vars(parser.parse_args()))))
