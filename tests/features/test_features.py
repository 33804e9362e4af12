import numpy as np
import pytest
import scipy.linalg
import soundfile
import torch
from builders import write_textgrid, write_tones
from hypothesis import given
from hypothesis import strategies as st
from references import import_torchaudio

from sslspeech.classification.phone_vectors import extract_phone_vectors, segmental_vectors
from sslspeech.data.readers import read_corpus
from sslspeech.features import spectrum
from sslspeech.features.plp import PLP

NOISE = 0.1 * torch.randn(6000, generator=torch.Generator().manual_seed(0))
SIGNAL = NOISE + 0.5 * NOISE.roll(3) + 0.2 * torch.sin(0.2 * torch.arange(6000))


def test_plp_equals_a_frame_by_frame_computation(device, monkeypatch):
    """Filter bank by torchaudio, linear prediction by SciPy, cepstra by a long FFT."""
    monkeypatch.setattr(spectrum, "CHUNK_FRAMES", 16)
    bank = (
        import_torchaudio()
        .compliance.kaldi.fbank(
            SIGNAL[None] * 32768,
            frame_shift=5,
            window_type="hamming",
            snip_edges=False,
            use_energy=True,
            use_log_fbank=False,
        )
        .double()
    )
    mels = np.linspace(1127 * np.log(1 + 20 / 700), 1127 * np.log(1 + 8000 / 700), 25)[1:-1]
    w2 = (2 * np.pi * 700 * (np.exp(mels / 1127) - 1)) ** 2
    hearing = (w2 + 56.8e6) * w2**2 / ((w2 + 6.3e6) ** 2 * (w2 + 0.38e9))  # Hermansky's equation 7.

    expected = []
    for energy, *bands in bank.numpy():
        loudness = np.pad(np.cbrt(hearing * bands), 1, "edge")
        lags = np.fft.ifft(np.concatenate([loudness, loudness[-2:0:-1]])).real
        predictor = scipy.linalg.solve_toeplitz(lags[:12], lags[1:13])
        log_gain = -np.log(np.abs(np.fft.fft([1, *-predictor], 4096)))
        expected.append([*2 * np.fft.ifft(log_gain).real[1:13], energy])
    np.testing.assert_allclose(PLP(dither=0)(SIGNAL.to(device)).cpu(), expected, atol=2e-3)


def test_loudness_changes_only_the_energy():
    quiet, loud = PLP(dither=0)(SIGNAL), PLP(dither=0)(2 * SIGNAL)
    torch.testing.assert_close(
        loud - quiet, torch.eye(13)[-1].expand(75, 13) * np.log(4), atol=1e-4, rtol=0
    )


@pytest.mark.parametrize("length", [1, 30, 16000])
@pytest.mark.parametrize("dither", [0, 1])
def test_digital_silence_and_tiny_clips_are_finite_and_repeatable(length, dither):
    first, second = (PLP(dither=dither)(torch.zeros(length)) for _ in range(2))
    assert first.isfinite().all()
    assert torch.equal(first, second)


def test_three_four_three_regions():
    frames = torch.arange(30.0)[:, None]
    vector = segmental_vectors(frames, torch.tensor([[0.05, 0.10]], dtype=torch.float64), 200)
    assert vector[0].tolist() == pytest.approx([11, 14.5, 18, np.log(0.05)])


@given(start=st.integers(0, 150), length=st.integers(1, 50))
def test_regions_equal_averages_of_finely_repeated_frames(start, length):
    frames = torch.randn(20, 2, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    fine = frames.repeat_interleave(100, 0)[10 * start : 10 * (start + length)]
    expected = torch.cat(
        [part.mean(0) for part in fine.split([3 * length, 4 * length, 3 * length])]
    )
    times = torch.tensor([[start, start + length]], dtype=torch.float64) / 2000
    torch.testing.assert_close(segmental_vectors(frames, times, 200)[0, :-1], expected)


def test_tokens_skip_what_cannot_be_used(tmp_path):
    for name, rate in (("plain", 16000), ("fast", 44100), ("cut", 16000), ("bare", 16000)):
        entries = write_tones(tmp_path / f"{name}.wav", 0, rate=rate)
        if name != "bare":
            write_textgrid(tmp_path / f"{name}.TextGrid", {"phones": entries})
    soundfile.write(tmp_path / "cut.wav", np.zeros(800), 16000)
    corpus = read_corpus(tmp_path)
    tokens = extract_phone_vectors(corpus, PLP())
    assert tokens.features.shape == (24, 40)
    assert "lasts 0.05 s" in corpus.skipped["cut"]
    assert "no phone segments" in corpus.skipped["bare"]
