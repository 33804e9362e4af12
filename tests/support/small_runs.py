"""An experiment of each regime, small enough to run several times over."""

from dataclasses import replace
from unittest.mock import patch

import soundfile
import torch
from running import run_experiment
from scipy.signal import lfilter, resample_poly

from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.formats.csv_output import format_csv
from sslspeech.data.readers import read_speech
from sslspeech.evaluation.error_rates import Errors
from sslspeech.models.storage import read_model

ROWS = ("waveform_hybrid", "data.folds=1", "objective.alpha=0.2", "trainer.max_epochs=4")
SPEECH = ("trainer.max_epochs=3", "model.dimension=16", "model.splice=1", "model.size=0.3")
WEIGHTS = ("decoding.lm_weight=14", "decoding.word_bonus=0")
STUDENT = (
    *("self_train", *SPEECH, *WEIGHTS, "model.stages=[mono]", "data.labeled=0.6"),
    *("study.sizes=[]", "study.methods=[]", "study.start_epochs=3", "selection.rounds=1"),
    *("objective=hybrid", "objective.alpha=0.1", "objective.tau=25", "decoding.beam=10"),
)
RUNS = {
    "reestimation": (*ROWS, "update.batch_size=1500"),
    "gradient": (*ROWS, "update=gradient", "update.batch_size=1001"),
    "stages": ("recognize", *SPEECH, "decoding.adaptation=both", "model.context=5"),
    "self-training": (*STUDENT, "model.network=false"),  # Ranks draw other frames for a network.
    "sequence gradient": (
        *STUDENT,
        "update=gradient",
        "model.network=false",
        "model.perturb=false",
    ),
    "multilingual": (
        "multilingual",
        "trainer.max_epochs=2",
        "model.dimension=16",
        "model.splice=1",
    ),
    "units": (
        *("units", *SPEECH, "units.count=10", "units.iterations=3", "model.context=1"),
        *("trainer.max_epochs=2", "units.pseudo_words=5", "decoding.lattice_beam=2"),
    ),
}


def small_corpus(folder, each=8):
    spoken = read_speech(synthetic_corpus("en")).utterances
    kept = [u for u in spoken if u.speaker in ("m1", "m2", "f1") and int(u.id[-2:]) < each]
    return listing(folder / "corpus.csv", kept)


def arguments(name, corpus):
    if name == "multilingual":
        return (*RUNS[name], f"data.corpora={{en:'{corpus}'}}")
    return RUNS[name] + (() if RUNS[name][0] == ROWS[0] else (f"data.path={corpus}",))


def run_small(name, corpus, folder, *overrides):
    return run_experiment(folder, *arguments(name, corpus), *overrides)


def assert_same_model(first, second, tolerance=0.0):
    first, second = read_model(first).tensors, read_model(second).tensors
    torch.testing.assert_close(first, second, atol=tolerance, rtol=tolerance)


def small_batches():
    """A few to a pass, so that ranks get uneven shares of the corpus, and none of a speaker."""
    return patch("sslspeech.features.batches.BATCH_FRAMES", 2500)


def listing(path, utterances):
    path.write_text(
        format_csv(("audio", "text", "speaker"), [(u.audio, u.text, u.speaker) for u in utterances])
    )
    return path


def error_rate(model, table, utterances):
    found = zip(utterances, model.transcribe(table), strict=True)
    return Errors.count((u.text.split(), transcript.text.split()) for u, transcript in found).rate


def in_another_voice(utterances, folder):
    """With longer vocal tracts, and an echo."""
    changed = [replace(u, audio=folder / u.audio.name) for u in utterances]
    for before, after in zip(utterances, changed, strict=True):
        samples = resample_poly(soundfile.read(before.audio)[0], 9, 8)
        soundfile.write(after.audio, lfilter([0.6, *[0] * 600, 0.25], 1, samples), 16000)
    return changed
