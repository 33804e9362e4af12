"""Cepstra on a GPU are those of the CPU."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from simulated_cuda import CUDA, simulated_cuda

from sslspeech.data.readers import read_speech
from sslspeech.features.batches import FeatureSet
from sslspeech.features.joined import joined_features
from sslspeech.features.mfcc import MFCC
from sslspeech.features.plp import PLP


@pytest.mark.parametrize("front_end", [MFCC(), PLP(), MFCC(11025, 0.03, 0.03)], ids=str)
@settings(max_examples=10)
@given(lengths=st.lists(st.integers(50, 2000), min_size=1, max_size=4))
def test_joining_utterances_changes_no_frame(front_end, lengths):
    samples = torch.randn(sum(lengths), generator=torch.Generator().manual_seed(0)).split(lengths)
    joined = joined_features(front_end, samples, 0.9, torch.device("cpu"))
    for own, found in zip(samples, joined, strict=True):
        np.testing.assert_allclose(found, front_end(own, 0.9), atol=1e-3)


def test_a_gpu_is_read_once_per_warp_and_bad_audio_is_skipped(corpus, tmp_path, monkeypatch):
    monkeypatch.setenv("SSLSPEECH_CACHE", str(tmp_path))
    speech, warps = read_speech(corpus), {"m1": 1.1}
    speech.utterances.append(replace(speech.utterances[0], id="lost", audio=tmp_path / "lost.wav"))
    with simulated_cuda() as device:
        new, cached = (FeatureSet(speech, MFCC(), warps=warps, device=CUDA) for _ in range(2))
    assert device.reads.total() == 2
    assert list(speech.skipped) == ["lost"]
    assert len(new) == 1
    for found in (new, cached):
        (batch,), (expected,) = found, FeatureSet(speech, MFCC(), warps=warps)
        torch.testing.assert_close(batch.frames, expected.frames, atol=1e-3, rtol=0)
