"""`fine_tune` beside a CTC script, on 19 minutes of Kichwa and the same layers of whisper-base.

Each trains once, from the audio files. Neither's time holds the scoring of a finished model.
"""

import contextlib
import os
import sys
import tempfile
import time
from copy import deepcopy
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from omegaconf import OmegaConf

import sslspeech
from benchmarks import ctc_script
from sslspeech.data.corpus import Utterance
from sslspeech.data.splits import SpeechSplit
from sslspeech.evaluation.scores import Scores
from sslspeech.recognition import division
from sslspeech.recognition.config import PipelineConfig
from sslspeech.recognition.setup import RecognizerSetup
from sslspeech.recognition.stages.encoder import fastest_precision

SETTINGS = {"features": "whisper", "data": "killkan", "data.minutes": 19, "objective": "mmi"}
CTC_STEPS = 1800
STEPS_BETWEEN_TESTS = 100


def run(repeats: int, device: torch.device) -> dict[str, Any]:
    """Return both systems' errors, and the time that each takes to reach the script's best CER."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(sys.stderr):
        settings = SETTINGS | {"trainer.accelerator": device.type, "output_dir": f"{folder}/run"}
        with patch.dict(os.environ, SSLSPEECH_CACHE=f"{folder}/cache"):
            ours = sslspeech.train("fine_tune", settings)
        theirs = ctc_at_its_best(ours.model, split_of(ours.folder), device)
    stages = {
        x["stage"]: {"seconds": x["training_seconds"], "cer": x["test_cer"], "wer": x["test_error"]}
        for x in ours.metrics["stages"]
    }
    as_good = [x["seconds"] for x in stages.values() if x["cer"] <= theirs["cer"]]
    return {
        **stages[ours.metrics["saved_stage"]],
        "stages": stages,
        "transformers": theirs,
        "speedup": {"transformers": round(theirs["seconds"] / min(as_good), 2) if as_good else 0},
    }


def split_of(run_folder: Path) -> SpeechSplit:
    """Return the training, development and test utterances of a run."""
    saved: Any = OmegaConf.to_container(OmegaConf.load(run_folder / "config.yaml"))
    config = PipelineConfig.of(saved)
    setup = RecognizerSetup.from_config(config)
    return setup.split(division.read(config, setup, None), config.seed)


def ctc_at_its_best(
    recognizer: sslspeech.Recognizer, split: SpeechSplit, device: torch.device
) -> dict[str, Any]:
    """Return the test errors and the time of the step with the least CER on development speech."""
    said = {u: recognizer.reference_of(u.text or "") for part in split for u in part}
    texts = {u: " ".join(said[u]) for u in split.train}

    def scores_of(mels: dict[Utterance, torch.Tensor]) -> Scores:
        found = {u.id: model.words(x) for u, x in mels.items()}
        return Scores.of_words({u.id: said[u] for u in mels}, found)

    torch.manual_seed(0)
    started = time.perf_counter()
    model = ctc_script.WhisperCtc(sorted(set("".join(texts.values())))).to(device)
    development = {u: model.mels(u) for u in split.development}
    curve: dict[int, float] = {}
    for step in ctc_script.train(model, texts, CTC_STEPS, "bf16" in fastest_precision(device)):
        if step % STEPS_BETWEEN_TESTS == 0:
            curve[step] = round(scores_of(development).cer, 2)
            if min(curve, key=curve.__getitem__) == step:
                seconds, weights = time.perf_counter() - started, deepcopy(model.state_dict())
    model.load_state_dict(weights)
    test = scores_of({u: model.mels(u) for u in split.test})
    return {"seconds": round(seconds, 1), "cer": test.cer, "wer": test.wer, "development": curve}
