"""A user's torch stays, and the samples do not depend on whether torchaudio loads beside it."""

import math
import re
import sys

import numpy as np
import pytest
import soundfile
import torch
from references import import_torchaudio
from running import ROOT

from sslspeech.data import resampling
from sslspeech.data.audio import read_audio
from sslspeech.training import run_folder

RATES = [
    (44100, 16000),
    (48000, 16000),
    (22050, 16000),
    (8000, 16000),
    (11025, 8000),
    (16000, 8000),
]


@pytest.fixture(autouse=True)
def _import_again():
    resampling._torchaudio_resample.cache_clear()
    yield
    resampling._torchaudio_resample.cache_clear()


@pytest.mark.parametrize(("rate", "wanted"), RATES)
@pytest.mark.parametrize("length", [1, 441, 30011])
def test_both_resamplers_agree_to_the_last_bit(rate, wanted, length):
    theirs = import_torchaudio().functional.resample
    assert resampling._torchaudio_resample() is theirs
    noise = torch.randn(length, generator=torch.Generator().manual_seed(length))
    common = math.gcd(rate, wanted)
    own = resampling.sinc_resample(noise, rate // common, wanted // common)
    assert torch.equal(own, resampling.resample(noise, rate, wanted))


@pytest.mark.parametrize("error", ["OSError('undefined symbol')", "ModuleNotFoundError()"])
def test_audio_is_read_beside_a_torchaudio_that_does_not_load(tmp_path, monkeypatch, error):
    soundfile.write(tmp_path / "a.wav", np.sin(np.arange(22050) * 2000 / 44100) / 2, 44100)
    usual = read_audio(tmp_path / "a.wav", 16000)
    (tmp_path / "torchaudio.py").write_text(f"raise {error}")
    monkeypatch.syspath_prepend(tmp_path)
    for name in [name for name in sys.modules if name.startswith("torchaudio")]:
        monkeypatch.delitem(sys.modules, name)
    resampling._torchaudio_resample.cache_clear()

    found = read_audio(tmp_path / "a.wav", 16000)
    assert resampling._torchaudio_resample() is None
    assert torch.equal(found, usual)
    np.testing.assert_allclose(found[50:-50], np.sin(np.arange(50, 7950) / 8) / 2, atol=2e-3)


def test_only_its_own_extra_asks_for_torchaudio():
    lines = (ROOT / "pyproject.toml").read_text("utf-8").splitlines()
    assert [x.split()[0] for x in lines if re.search(r'"torchaudio\b', x)] == ["torchaudio"]


def test_a_run_records_only_the_packages_that_are_installed(monkeypatch):
    monkeypatch.setattr(run_folder, "PACKAGES", ("torch", "absent-package"))
    assert run_folder._versions().keys() == {"sslspeech", "python", "torch"}
