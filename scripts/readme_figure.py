"""Draw the README's picture: a model's alignment of one transcribed recording.

python scripts/readme_figure.py runs/kichwa kichwa/transcribed/ep01-005.wav
"""

import argparse
from pathlib import Path

import sslspeech
from sslspeech.data.audio import read_audio
from sslspeech.evaluation import plots

FIGURE = Path(__file__).parents[1] / "docs" / "images" / "alignment.svg"
RATE, MARGIN = 16000, 0.1

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Draw an alignment over its spectrogram.")
    parser.add_argument("model")
    parser.add_argument("recording", type=Path, help="with its transcript beside it")
    arguments = parser.parse_args()
    (aligned,) = sslspeech.load(arguments.model).align(arguments.recording)
    start, end = max(0, aligned.words[0].start - MARGIN), aligned.words[-1].end + MARGIN
    samples = read_audio(arguments.recording, RATE, None, start, end).numpy()
    tiers = {"words": aligned.words, "phones": aligned.phones}
    FIGURE.write_text(plots.alignment(samples, RATE, start, tiers), encoding="utf-8")
