"""The pretrained networks: against their makers' own, and how their weights are fetched."""

import hashlib
import os
import sys
import zipfile
from importlib.metadata import PackageNotFoundError, distribution

import numpy as np
import pytest
import torch
from transformers import audio_utils

from sslspeech import InputError
from sslspeech.segmentation import encoder
from sslspeech.segmentation.frames import Frames, mel_powers
from sslspeech.segmentation.silero import CHUNK, load_silero

RATE = 16000


@pytest.fixture(scope="module")
def babble():
    """Two seconds of a gliding, pulsing voice, in faint noise."""
    times = np.arange(2 * RATE + 77) / RATE
    phases = 2 * np.pi * np.cumsum(130 + 30 * np.sin(7 * times)) / RATE
    voice = sum(np.sin(k * phases) / k for k in range(1, 25)) * np.sin(9 * times).clip(min=0)
    noise = np.random.default_rng(0).normal(0, 1e-3, len(times))
    return torch.tensor(0.1 * voice + noise, dtype=torch.float32)


def test_the_detector_in_blocks_gives_what_its_makers_model_gives(babble):
    theirs = torch.jit.load(
        distribution("silero-vad").locate_file("silero_vad/data/silero_vad.jit")
    )
    expected = theirs.audio_forward(babble[None], RATE)[0]
    assert expected.max() - expected.min() > 0.3
    torch.testing.assert_close(load_silero()(babble.split(20 * CHUNK)), expected, atol=1e-4, rtol=0)


def test_loading_changes_neither_threads_nor_random_draws():
    state = torch.get_rng_state()
    load_silero.__wrapped__()
    encoder.load_encoder.__wrapped__()
    assert torch.equal(torch.get_rng_state(), state)
    assert "silero_vad" not in sys.modules, "importing it sets torch to one thread"


def test_the_mel_powers_are_those_of_another_library(babble):
    filters = audio_utils.mel_filter_bank(201, 40, 0, RATE / 2, RATE, "slaney", "slaney")
    window = audio_utils.window_function(400)
    options = {"power": 2, "pad_mode": "constant", "mel_filters": filters}
    expected = audio_utils.spectrogram(babble.numpy(), window, 400, 160, **options).T
    np.testing.assert_allclose(mel_powers(babble), expected[:-1], rtol=1e-2)


def test_the_gain_of_a_recording_changes_no_measurement(babble):
    loud, faint = (Frames.of(lambda *_, g=gain: g * babble, 2.0) for gain in (1, 0.03))
    np.testing.assert_allclose(faint.mels, loud.mels, rtol=1e-2)
    np.testing.assert_allclose(faint.speech, loud.speech, atol=1e-3)


def test_an_embedding_does_not_depend_on_the_other_windows(babble):
    mels, windows = mel_powers(babble), [np.arange(160), np.arange(70, 100)]
    alone = np.concatenate([encoder.embed(mels, [window]) for window in windows])
    np.testing.assert_allclose(encoder.embed(mels, windows), alone, atol=1e-4)


def test_without_the_extra_the_right_wheel_is_fetched_once(tmp_path, monkeypatch):
    wheel = tmp_path / "Resemblyzer-0.1.4-py3-none-any.whl"
    with zipfile.ZipFile(wheel, "w") as archive:
        archive.writestr(encoder.WEIGHTS, "weights")
        metadata = "Name: Resemblyzer\nVersion: 0.1.4\nRequires-Dist: webrtcvad\n"
        archive.writestr("Resemblyzer-0.1.4.dist-info/METADATA", metadata)
        archive.writestr("Resemblyzer-0.1.4.dist-info/WHEEL", "Wheel-Version: 1.0\n")

    def not_installed(name):
        raise PackageNotFoundError(name)

    monkeypatch.setattr(encoder, "distribution", not_installed)
    monkeypatch.setenv("SSLSPEECH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    monkeypatch.setenv("PIP_FIND_LINKS", str(tmp_path))
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    with pytest.raises(InputError, match="pip install --no-deps resemblyzer"):
        encoder._weights()  # That wheel has another hash.
    monkeypatch.setattr(encoder, "WHEEL_SHA256", hashlib.sha256(wheel.read_bytes()).hexdigest())
    assert encoder._weights() == b"weights"
    wheel.unlink()
    assert encoder._weights() == b"weights"
