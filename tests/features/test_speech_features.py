import numpy as np
import pytest
import scipy.signal
import soundfile
import torch
from builders import write_tones
from references import import_torchaudio
from test_features import SIGNAL

from sslspeech.data.audio import read_audio
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.readers import read_speech
from sslspeech.features import batches, cache, extraction
from sslspeech.features.batches import FeatureSet
from sslspeech.features.mfcc import MFCC
from sslspeech.features.plp import PLP
from sslspeech.features.projection import Projection
from sslspeech.recognition import vtln


@pytest.mark.parametrize("warp", [1.0, 0.9, 1.12])
def test_mfcc_equals_torchaudios_kaldi(warp, device):
    expected = import_torchaudio().compliance.kaldi.mfcc(
        SIGNAL[None] * 32768, window_type="hamming", snip_edges=False, vtln_warp=warp
    )
    torch.testing.assert_close(
        MFCC(dither=0)(SIGNAL.to(device), warp).cpu(), expected, atol=2e-3, rtol=1e-4
    )


def test_deltas_and_splicing_stop_at_each_utterances_end():
    frames, lengths = (
        torch.randn(2, 20, 3, generator=torch.Generator().manual_seed(0)),
        torch.tensor([20, 12]),
    )
    short, found = frames[1, :12], Projection.deltas(3, 2)(frames, lengths)[1, :12]
    compute_deltas = import_torchaudio().functional.compute_deltas
    first = compute_deltas(short.T)
    torch.testing.assert_close(found[:, :6], torch.cat([short, first.T], 1))
    torch.testing.assert_close(found[2:-2, 6:], compute_deltas(first).T[2:-2])
    assert torch.equal(
        Projection.splicing(3, 1)(frames, lengths)[1, 11], short[[10, 11, 11]].flatten()
    )


@pytest.mark.parametrize("rate", [16000, 44100])
def test_a_long_recording_read_in_blocks_does_not_drift(tmp_path, monkeypatch, rate):
    write_tones(tmp_path / "a.wav", 0, count=80, rate=rate)
    monkeypatch.setattr(extraction, "BLOCK_SECONDS", 2)
    (utterance,) = read_speech(tmp_path).utterances
    found = extraction.static_features(utterance, MFCC(dither=0))
    torch.testing.assert_close(
        found, MFCC(dither=0)(read_audio(tmp_path / "a.wav", 16000)), atol=0.02, rtol=0
    )


def test_the_cache_is_keyed_by_audio_and_settings_and_mends_itself(tmp_path, monkeypatch):
    monkeypatch.setenv("SSLSPEECH_CACHE", str(tmp_path / "cache"))
    write_tones(tmp_path / "in" / "a.wav", 0)
    (utterance,) = read_speech(tmp_path / "in").utterances
    first = extraction.static_features(utterance, MFCC())
    (entry,) = (tmp_path / "cache").rglob("*.npy")
    cache.write(entry, first.numpy() + 1)
    assert torch.equal(extraction.static_features(utterance, MFCC()), first + 1)
    assert extraction.static_features(utterance, MFCC(order=5)).shape[1] == 6
    entry.write_bytes(entry.read_bytes()[:200])
    assert torch.equal(extraction.static_features(utterance, MFCC()), first)
    write_tones(tmp_path / "in" / "a.wav", 1, count=3)
    assert len(extraction.static_features(utterance, MFCC())) < len(first)


@pytest.mark.parametrize("resident", [0, 1 << 20])
def test_batches_are_by_length_and_normalized_per_speaker(tmp_path, monkeypatch, resident):
    monkeypatch.setattr(batches, "BATCH_FRAMES", 300)
    monkeypatch.setattr("sslspeech.runtime.spilling.RESIDENT_BYTES", resident)
    for index in range(8):
        write_tones(tmp_path / "ab"[index % 2] / f"{index}.wav", index, count=3 + 2 * index)
    (tmp_path / "a" / "bad.wav").write_text("no")
    features, by_speaker = FeatureSet(read_speech(tmp_path), MFCC(), "mean_variance"), {}
    for batch in features:
        assert batch.frames[..., 0].numel() <= 300
        for utterance, frames, length in zip(
            batch.utterances, batch.frames, batch.lengths, strict=True
        ):
            by_speaker.setdefault(utterance.speaker, []).append(frames[:length])
    assert list(features.corpus.skipped) == ["bad"]
    for parts in by_speaker.values():
        assert len(parts) == 4
        torch.testing.assert_close(
            torch.std_mean(torch.cat(parts), 0, correction=0),
            (torch.ones(13), torch.zeros(13)),
            atol=1e-3,
            rtol=0,
        )


def test_vtln_recovers_a_planted_change_of_vocal_tract(tmp_path):
    utterances = [
        u for u in read_speech(synthetic_corpus("en")).utterances if u.speaker in ("m1", "m2", "m3")
    ]
    model = vtln.train_warp_model(utterances, MFCC(), seed=0)
    speech = np.concatenate([read_audio(u.audio, 16000).numpy() for u in utterances[:8]])
    for percent in (92, 100, 108):  # Playing faster raises every formant.
        soundfile.write(
            tmp_path / f"{percent}.wav", scipy.signal.resample_poly(speech, 100, percent), 16000
        )
    warps = vtln.choose_warps(model, read_speech(tmp_path).utterances, MFCC())
    assert [warps["100"] / warps[name] for name in ("92", "108")] == pytest.approx(
        [0.92, 1.08], abs=0.03
    )


def test_dereverberation_takes_a_tail_off_and_leaves_an_onset():
    times = torch.arange(16000) / 16000
    decay = torch.where(times < 0.3, 0, 10 ** (-3 * (times - 0.3) / 0.85))
    samples = 0.1 * decay * torch.randn(16000, generator=torch.Generator().manual_seed(0))
    change = (PLP(hop=0.01, dereverb=0.6)(samples) - PLP(hop=0.01)(samples))[:, -1]
    assert change[31].abs() < 0.01
    assert change[55:75].mean() == pytest.approx(np.log(0.1), abs=0.2)
