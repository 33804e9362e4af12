"""Lay out half an hour of Mboshi as a linguist's field recordings, for docs/tutorial.md."""

import argparse
from pathlib import Path

import numpy as np
import soundfile

from sslspeech.data.audio import read_audio
from sslspeech.data.corpora.named import locate
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.readers import read_speech
from sslspeech.errors import InputError, plain_errors
from sslspeech.runtime.progress import show_log

RECORDINGS, SYNTHETIC_RECORDINGS, TRANSCRIBED_SHARE = 600, 60, 0.4
RATE = 16000


def lay_out(folder: Path, synthetic: bool) -> None:
    """Write `transcribed/` and `archive/`, each with a subfolder per speaker, and `word.wav`."""
    if folder.exists():
        raise InputError(f"{folder} exists; choose a new folder")
    corpus = read_speech(synthetic_corpus("es") if synthetic else locate("mboshi"))
    order = np.random.default_rng(0).permutation(len(corpus.utterances))
    chosen = order[: SYNTHETIC_RECORDINGS if synthetic else RECORDINGS]
    for number, utterance in enumerate(corpus.utterances[index] for index in chosen):
        transcribed = number < TRANSCRIBED_SHARE * len(chosen)
        place = folder / ("transcribed" if transcribed else "archive") / utterance.speaker
        place.mkdir(parents=True, exist_ok=True)
        name, samples = f"{utterance.speaker}-{number:03d}", read_audio(utterance.audio, RATE)
        soundfile.write(place / f"{name}.wav", samples.numpy(), RATE)
        if transcribed:
            (place / f"{name}.txt").write_text(f"{utterance.text}\n", encoding="utf-8")
    middle = len(samples) // 2
    soundfile.write(folder / "word.wav", samples[middle - RATE // 3 : middle + RATE // 3], RATE)
    print(f"Wrote {len(chosen)} recordings to {folder}. word.wav is cut from {name}.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--synthetic", action="store_true", help="use built-in speech instead")
    show_log()
    with plain_errors():
        lay_out(**vars(parser.parse_args()))
