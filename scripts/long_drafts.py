"""Drafting Kichwa episodes that are composed of their clips, with music and noise in the gaps.

    python scripts/long_drafts.py runs/kichwa MUSIC_FOLDER --noise NOISE_FOLDER --episodes 15 16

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
from surroundings import in_room, sounds_in, with_noise
from tutorial_corpus import RATE, episode

import sslspeech
from sslspeech.data.annotations.tiers import Tier
from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.corpus import Segment, Utterance
from sslspeech.data.formats.tier_files import write_tiers
from sslspeech.data.readers import read_speech
from sslspeech.errors import plain_errors
from sslspeech.evaluation.scores import Scores
from sslspeech.recognition.model import Recognizer
from sslspeech.runtime.outputs import OutputFiles

PAUSE = (0.3, 1.5)  # Seconds.
INTERLUDE = (3.0, 10.0)
INTERLUDE_SHARE = 0.1  # Of the gaps that hold music, and of those that hold loud noise.
BACKGROUND = 1e-3
SAME_EDGE = 0.5

Span = tuple[float, float]


def compose(
    clips: Sequence[Utterance], music: Sequence[Path], random: np.random.Generator
) -> tuple[np.ndarray, list[Span], list[Span]]:
    """Return a recording, and the times of its clips and of its music."""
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
    return signal + random.normal(0, BACKGROUND, len(signal)), spoken, played


def in_all_noises(
    signal: np.ndarray, spoken: Sequence[Span], noises: Sequence[np.ndarray]
) -> np.ndarray:
    """Put each noise under an equal part of the recording."""
    clips = [signal[round(RATE * start) : round(RATE * end)] for start, end in spoken]
    loudness = float(np.concatenate(clips).std())
    pairs = zip(np.array_split(signal, len(noises)), noises, strict=True)
    return np.concatenate([with_noise(part, noise, loudness) for part, noise in pairs])


def draft_of_segments(model: Recognizer, path: Path, spoken: Sequence[Span]) -> list[str]:
    """Return the words that are drafted in a recording's true segments."""
    tier = Tier("speaker 1", tuple(Segment(start, end, "") for start, end in spoken))
    write_tiers(path.with_suffix(".eaf"), [tier], path, OutputFiles())
    return [word for draft in model.transcribe(path.parent) for word in draft.text.split()]


def measure(
    run: Path | None, music: Path, episodes: Sequence[int], noise: Path | None, room: bool
) -> dict[str, float]:
    """Return the errors of the long drafts and of the true segments', and how segments fall."""
    model = sslspeech.load(run) if run else None
    pieces = [u.audio for u in read_speech(music).utterances]
    said, drafted, of_segments, matched = {}, {}, {}, []
    music_seconds, worded_seconds = 0.0, 0.0
    for number in episodes:
        clips = episode(number)
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "episode.wav")
            random = np.random.default_rng(number)
            signal, spoken, played = compose(clips, pieces, random)
            if room:
                signal = in_room(signal, random)
            if noise:
                signal = in_all_noises(signal, spoken, list(sounds_in(noise).values()))
            soundfile.write(path, signal, RATE, "FLOAT")
            found = np.array([turn[:2] for turn in sslspeech.segment(path)["episode"]])
            matched += [np.abs(found - span).max(1).min() < SAME_EDGE for span in spoken]
            if model:
                (draft,) = model.transcribe(path)
                found = np.array([(word.start, word.end) for word in draft.words])
                name = f"episode {number}"
                said[name] = [word for u in clips for word in model.reference_of(u.text or "")]
                of_segments[name] = draft_of_segments(model, path, spoken)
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
        figures["cer_of_true_segments"] = Scores.of_words(said, of_segments).cer
    return {name: round(figure, 1) for name, figure in figures.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Measure drafts of long, composed recordings.")
    parser.add_argument("run", type=Path, nargs="?", help="a recognizer; without one, only segment")
    parser.add_argument("music", type=Path, help="a folder of pieces, each over 10 s long")
    parser.add_argument("--episodes", type=int, nargs="+", default=(15, 16))
    parser.add_argument("--noise", type=Path, help="a folder of noises, to put under the speech")
    parser.add_argument("--room", action="store_true", help="put the speech in an echoing room")
    with plain_errors():
        print(json.dumps(measure(**vars(parser.parse_args()))))
