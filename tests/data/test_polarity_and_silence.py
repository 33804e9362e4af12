"""Channels never cancel each other, and silence is never trained on."""

import numpy as np
import pytest
import soundfile
from builders import write_tones
from omegaconf import OmegaConf
from running import config

from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.data.audio import faults_of, read_audio
from sslspeech.recognition.config import SpeechData
from sslspeech.recognition.datasets import load_speech
from sslspeech.runtime.typed_config import checked_value

RATE = 8000
VOICE, OTHER, HISS = np.random.default_rng(0).normal(0, 0.1, (3, round(4.3 * RATE)))


def mix_of(folder, *channels, **span):
    soundfile.write(folder / "a.wav", np.stack(channels, 1), RATE, "FLOAT")
    return read_audio(folder / "a.wav", RATE, **span).numpy()


@pytest.mark.parametrize(
    ("channels", "signs"),
    [
        ((VOICE, -VOICE), (1, -1)),
        ((VOICE, -0.85 * VOICE + 0.02 * HISS), (1, -1)),
        ((0.5 * VOICE + 0.3, -VOICE + 0.3), (1, -1)),
        ((VOICE, -VOICE, VOICE, -VOICE), (1, -1, 1, -1)),
        ((0 * VOICE, VOICE, -VOICE), (1, 1, -1)),
        ((VOICE, 0.85 * VOICE), (1, 1)),
        ((VOICE, OTHER), (1, 1)),
    ],
)
def test_channels_are_mixed_in_phase(tmp_path, channels, signs):
    expected = np.mean([sign * x for sign, x in zip(signs, channels, strict=True)], 0)
    np.testing.assert_allclose(mix_of(tmp_path, *channels), expected, atol=1e-6)
    assert not faults_of(tmp_path / "a.wav", None)


def test_the_polarity_may_change_part_way_and_no_sample_depends_on_the_span(tmp_path):
    right = np.where(np.arange(len(VOICE)) < 2 * RATE, VOICE, -VOICE)
    np.testing.assert_allclose(mix_of(tmp_path, VOICE, right), VOICE, atol=1e-6)
    part = mix_of(tmp_path, VOICE, right, start=1.9, end=4.25)
    np.testing.assert_allclose(part, VOICE[15200:34000], atol=1e-6)


def test_a_named_channel_is_read_as_it_is(tmp_path):
    np.testing.assert_allclose(mix_of(tmp_path, VOICE, -VOICE, channel=1), -VOICE, atol=1e-6)


def training_corpus(folder):
    data = OmegaConf.to_object(config("recognize", f"data.path={folder}").data)
    return load_speech(checked_value(SpeechData, data, "data")).corpus


def test_silent_clips_are_named_as_silent_and_not_trained_on(tmp_path, capsys):
    write_tones(tmp_path / "train" / "spoken.wav", 0)
    write_tones(tmp_path / "test" / "held.wav", 1)
    dither = np.random.default_rng(0).integers(-1, 2, RATE).astype(np.int16)
    silent = {"off": 0 * VOICE, "off_again": 0 * VOICE, "offset": 0 * VOICE + 0.1, "dither": dither}
    for name, samples in {**silent, "late": np.r_[np.zeros(12 * RATE), VOICE]}.items():
        soundfile.write(tmp_path / "train" / f"{name}.wav", samples, RATE)
    for audio in list(tmp_path.glob("*/*.wav")):
        audio.with_suffix(".txt").write_text("yes")
    corpus = training_corpus(tmp_path)
    assert {u.id for u in corpus.utterances} == {"spoken", "held", "late"}
    assert {name for name, why in corpus.skipped.items() if "is silent" in why} == silent.keys()
    with pytest.raises(SystemExit):
        main(["validate", str(tmp_path)])
    assert capsys.readouterr().out.count("is silent") == len(silent)


def test_a_corpus_of_silence_is_refused(tmp_path):
    soundfile.write(tmp_path / "off.wav", 0 * VOICE, RATE)
    with pytest.raises(InputError, match=r"no usable audio: .*off.wav is silent"):
        training_corpus(tmp_path)
