"""The sequence loss beside its peers, and small trainings beside the CPU's."""

import os
import pkgutil
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import torch
from benchmarks import sequence_loss

import sslspeech
from gpu_checks.rows import Row
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.formats.csv_output import format_csv
from sslspeech.data.readers import read_speech

MOST_ERROR_GAP = 10.0  # Points. Rounding tips trees and networks, and the test set is small.
MOST_LOSS_GAP = 0.15  # As a share of the CPU's.
LOSS_TOLERANCE = 1e-3  # For each frame. k2 prunes its lattices.

# By experiment. The encoder has random weights, so it needs no download, and makes many errors.
SETTINGS: dict[str, dict[str, Any]] = {
    "recognize": {"trainer.max_epochs": 8},
    "fine_tune": {
        "model.stages": ["mono"],
        "features.layer": 1,
        "fine_tune.steps": 600,
        "fine_tune.batch_seconds": 8,
        "fine_tune.speeds": 1,
        "fine_tune.time_mask": 0,
        "fine_tune.channel_mask": 0,
        "fine_tune.dropout": 0,
        "fine_tune.learning_rate": 0.006,
        "objective": "mmi",
    },
}
BRIEF: dict[str, dict[str, Any]] = {
    "recognize": {"trainer.max_epochs": 2, "model.stages": ["mono", "tri"], "model.size": 0.3},
    "fine_tune": {
        "trainer.precision": "32-true",
        "trainer.max_epochs": 1,
        "study.start_epochs": 2,
        "fine_tune.steps": 2,
    },
}
BRIEF_UTTERANCES = 24
BASE_SIZES = {  # Of whisper-base.
    "d_model": 512,
    "encoder_layers": 6,
    "num_hidden_layers": 6,
    "encoder_attention_heads": 8,
    "encoder_ffn_dim": 2048,
    "init_std": 0.02,
}
FIXED_DECODING = {
    "data.development": 0,
    "data.test": 0.2,
    "decoding.vocabulary": "closed",
    "decoding.lm_weight": 12,
    "decoding.word_bonus": 0,
}

# Within it, a training is on the device.
OnDevice = Callable[[], AbstractContextManager[object]]


class Outcome(NamedTuple):
    """A training's test errors, its last loss for each frame, and its time."""

    wer: float
    loss: float
    seconds: float

    def describe(self) -> str:
        """Return its figures as the table gives them."""
        return f"WER {self.wer:.1f} and loss {self.loss:.2f}"

    def is_as_good_as(self, other: "Outcome") -> bool:
        """Whether it is no worse than other rounding may make it."""
        has_learned = self.loss <= other.loss + MOST_LOSS_GAP * abs(other.loss)
        return has_learned and self.wer <= other.wer + MOST_ERROR_GAP


def losses(device: torch.device, is_brief: bool) -> Iterator[Row]:
    """Yield the times of LF-MMI and of its numerator, each with its gradient."""
    repeats, batch_seconds = (1, 3) if is_brief else (5, 240)
    result = sequence_loss.run(repeats, device, batch_seconds)
    peers, frames = result["peer_seconds"], f"{result['frames']:,} frames"
    seconds = result["numerator_seconds"]
    yield Row("MMI's numerator", frames, True, seconds, "`ctc_loss`", peers["ctc_loss"])
    if "k2" not in peers:
        yield Row("LF-MMI", f"{frames}; k2 is not installed", True, result["seconds"])
        return
    gap = abs(result["loss"]["k2"] - result["loss"]["sslspeech"]) / result["frames"]
    reference = "k2" if find_spec("k2") else "k2 on the CPU"
    finding = f"{frames}; differs by {gap:.0e} a frame"
    yield Row("LF-MMI", finding, gap <= LOSS_TOLERANCE, result["seconds"], reference, peers["k2"])


def trained(experiment: str, on_device: OnDevice, is_brief: bool) -> Iterator[Row]:
    """Yield the time and the test errors of an experiment on the built-in synthetic speech."""
    utterances = read_speech(synthetic_corpus("en")).utterances
    stride = len(utterances) // BRIEF_UTTERANCES if is_brief else 1
    listed = [(u.audio, u.text, u.speaker) for u in utterances[::stride]]
    settings = SETTINGS[experiment] | FIXED_DECODING | (BRIEF[experiment] if is_brief else {})
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        corpus = settings["data.path"] = folder / "corpus.csv"
        corpus.write_text(format_csv(("audio", "text", "speaker"), listed), encoding="utf-8")
        if experiment == "fine_tune":
            pkgutil.resolve_name("tiny_encoders:save_tiny_encoder")(folder / "encoder")
            settings["features.model"] = str(folder / "encoder")
        on_cpu = settings | {"trainer.accelerator": "cpu"}
        expected = _outcome(experiment, on_cpu, folder / "cpu")
        with on_device():
            found = _outcome(experiment, settings, folder / "device")
    finding = f"{found.describe()}; on the CPU, {expected.describe()}"
    reference = f"{torch.get_num_threads()} CPU thread(s)"
    is_sound = found.is_as_good_as(expected)
    yield Row(f"`{experiment}`", finding, is_sound, found.seconds, reference, expected.seconds)


def busy(on_device: OnDevice, is_brief: bool) -> Iterator[Row]:
    """Yield the share of the time that the card works, while it tunes a network of full size."""
    # Lightning imports Triton, which must wait until the report has chosen its interpreter or not.
    from gpu_checks.busy_share import BusyShare

    steps = {"fine_tune.steps": 3 if is_brief else 150, "trainer.max_epochs": 1}
    settings = {"model.stages": ["mono"], "study.start_epochs": 2, "objective": "mmi", **steps}
    settings |= FIXED_DECODING | {"trainer.callbacks": [{"_target_": BusyShare}], "data.test": 0}
    with tempfile.TemporaryDirectory() as name, on_device():
        folder = Path(name)
        sizes = {} if is_brief else BASE_SIZES
        pkgutil.resolve_name("tiny_encoders:save_tiny_encoder")(folder / "encoder", **sizes)
        settings |= {"features.model": str(folder / "encoder"), "output_dir": folder / "run"}
        if is_brief:
            settings |= {"data.minutes": 0.5, "trainer.precision": "32-true"}
        sslspeech.train("fine_tune", settings)
    yield BusyShare.row()


def _outcome(experiment: str, settings: Mapping[str, Any], folder: Path) -> Outcome:
    """Train with an empty cache."""
    started = time.perf_counter()
    with patch.dict(os.environ, SSLSPEECH_CACHE=str(folder / "cache")):
        metrics = sslspeech.train(experiment, {**settings, "output_dir": folder / "run"}).metrics
    last_stage = metrics["stages"][-1]
    if experiment == "fine_tune":
        loss = metrics["fine_tuning"]["fine-tuned"]["cross_entropy"][-1]
    else:
        loss = -last_stage["log_likelihoods"][-1]
    return Outcome(last_stage["test_error"], loss, time.perf_counter() - started)
