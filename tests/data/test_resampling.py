"""Resampling, for which a user's torch needs no torchaudio beside it."""

import re

import numpy as np
import pytest
import soundfile
import torch
from references import import_torchaudio
from running import ROOT

from sslspeech.data.audio import read_audio
from sslspeech.data.resampling import resample
from sslspeech.training import run_folder

RATES = [
    (44100, 16000),
    (48000, 16000),
    (22050, 16000),
    (8000, 16000),
    (11025, 8000),
    (16000, 8000),
]


@pytest.mark.parametrize(("rate", "wanted"), RATES)
@pytest.mark.parametrize("length", [1, 441, 30011])
def test_the_samples_are_torchaudios(rate, wanted, length):
    noise = torch.randn(length, generator=torch.Generator().manual_seed(length))
    theirs = import_torchaudio().functional.resample(noise.double(), rate, wanted, 16, 0.99)
    torch.testing.assert_close(resample(noise, rate, wanted), theirs.float(), atol=1e-5, rtol=0)


@pytest.mark.parametrize("rate", [8000, 44100, 44101, 48000])
def test_a_tone_keeps_its_phase_and_level(tmp_path, rate):
    soundfile.write(tmp_path / "a.wav", np.sin(np.arange(rate // 2) * 2000 / rate) / 2, rate)
    found = read_audio(tmp_path / "a.wav", 16000)
    np.testing.assert_allclose(found[50:7950], np.sin(np.arange(50, 7950) / 8) / 2, atol=2e-3)


def test_only_its_own_extra_asks_for_torchaudio():
    lines = (ROOT / "pyproject.toml").read_text("utf-8").splitlines()
    assert [x.split()[0] for x in lines if re.search(r'"torchaudio\b', x)] == ["torchaudio"]


def test_a_run_records_only_the_packages_that_are_installed(monkeypatch):
    monkeypatch.setattr(run_folder, "PACKAGES", ("torch", "absent-package"))
    assert run_folder._versions().keys() == {"sslspeech", "python", "torch"}
