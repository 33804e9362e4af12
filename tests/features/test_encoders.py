"""Encoders give what transformers does, however the audio is batched or cut."""

import json
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
import soundfile
import torch
import transformers
from simulated_cuda import CUDA, simulated_cuda
from tiny_encoders import ARCHITECTURES, save_tiny_encoder

from sslspeech import InputError
from sslspeech.data.audio import read_audio
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.readers import read_speech
from sslspeech.features.encoders.chunks import chunks_of
from sslspeech.features.encoders.components import StateMoments, normalized
from sslspeech.features.encoders.encoder import Encoder
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.encoders.pretrained import load_encoder
from sslspeech.features.projection import apply_affine

RATE = 16000


@pytest.fixture(scope="module")
def speech():
    """Thirty seconds, which is Whisper's full window."""
    spoken = read_speech(synthetic_corpus("en")).utterances[:25]
    return torch.cat([read_audio(u.audio, RATE) for u in spoken])[: 30 * RATE]


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    save_tiny_encoder(folder := tmp_path_factory.mktemp("encoder"))
    return load_encoder(str(folder), [2])


def published(name):
    try:
        return transformers.WhisperModel.from_pretrained(name)
    except OSError:
        pytest.skip(f"needs {name} from the Hugging Face hub")


def recording(path, samples, rate=RATE):
    soundfile.write(path, np.asarray(samples), rate, "FLOAT")
    return Utterance(path.stem, path, "speaker")


@torch.no_grad()
def hidden_states(model, samples):
    model = model.base_model
    if isinstance(model, transformers.WhisperModel):
        model, extractor = (
            model.encoder,
            transformers.WhisperFeatureExtractor(model.config.num_mel_bins),
        )
    elif isinstance(model, transformers.Wav2Vec2BertModel):
        extractor = transformers.SeamlessM4TFeatureExtractor()
    elif hasattr(model, "audio_tower"):
        model, extractor = model.audio_tower, transformers.OmniASRFeatureExtractor()
    else:
        extractor = transformers.Wav2Vec2FeatureExtractor()
    inputs = extractor(samples.numpy(), sampling_rate=RATE, return_tensors="pt")
    return model(inputs[model.main_input_name], output_hidden_states=True).hidden_states


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_states_equal_those_of_transformers_alone_and_in_a_batch(architecture, speech, tmp_path):
    window = speech if "whisper" in architecture else speech[: 2 * RATE]
    expected = hidden_states(save_tiny_encoder(tmp_path, architecture), window)
    for layers in ([1], [1, 2]):
        encoder, wanted = load_encoder(str(tmp_path), layers), [expected[x][0] for x in layers]
        torch.testing.assert_close(encoder([window])[0], torch.cat(wanted, 1), atol=1e-4, rtol=1e-4)

    signals = [
        gain * speech[n : 2 * n] for gain, n in ((1, 9001), (0.01, 30000), (9, 161), (1, 9160))
    ]
    for together, signal in zip(encoder(signals), signals, strict=True):
        torch.testing.assert_close(together, encoder([signal])[0], atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("layer", [2, 4])
def test_a_published_whisper_equals_transformers(layer, speech):
    expected = hidden_states(published("openai/whisper-tiny"), speech)[layer][0]
    encoder = load_encoder("openai/whisper-tiny", [layer])
    assert len(encoder.network.layers) == layer
    torch.testing.assert_close(encoder([speech])[0], expected, atol=2e-3, rtol=1e-3)


def test_chunks_give_nearly_the_frames_of_one_pass(speech, tmp_path):
    """Whisper's states depend a little on their place in its window, so they cannot be equal."""
    published("openai/whisper-tiny")
    whole = recording(tmp_path / "long.wav", speech)
    front_end = EncoderFrontEnd(load_encoder("openai/whisper-tiny", [2]))
    front_end = front_end.fitted(Corpus(tmp_path, [whole]), 64)
    (chunked,), (once,) = (replace(front_end, chunk_seconds=x)([whole]) for x in (8, 30))
    np.testing.assert_allclose(chunked[:, 0], once[:, 0], atol=1e-4)

    def similarity(lag):
        pair = (torch.from_numpy(x[:, 1:]) for x in (chunked, np.roll(once, lag, 0)))
        return torch.cosine_similarity(*pair).view(6, -1).mean(1)

    assert similarity(0).min() > 0.7
    assert (similarity(0) > similarity(1).maximum(similarity(-1))).all()


@pytest.mark.parametrize("seed", range(20))
def test_chunks_keep_each_frame_once(seed, tmp_path):
    random = np.random.default_rng(seed)
    seconds, start, longest = random.uniform(3, 200), random.uniform(0, 2), random.uniform(1, 30)
    whole = replace(recording(tmp_path / "x.wav", np.zeros(int(seconds * 1000)), 1000), start=start)
    kept = []
    for audio, own in chunks_of(whole, longest, 100):
        first, length = (audio.start - start) * 100, (audio.end - audio.start) * 100
        assert first == pytest.approx(round(first))
        assert length <= longest * 100 + 1e-6
        kept += (round(first) + np.arange(round(length)))[own].tolist()
    assert kept == list(range(len(kept)))
    assert abs(len(kept) - (seconds - start) * 100) < 1


@pytest.mark.parametrize("architecture", ["whisper", "wav2vec2"])
def test_times_do_not_drift_in_a_long_recording(architecture, tmp_path):
    save_tiny_encoder(tmp_path, architecture)
    rate, moments = 22050, [2.0, 61.3, 118.77]
    samples, random = np.zeros(120 * rate), np.random.default_rng(0)
    for moment in moments:
        samples[round((moment - 0.05) * rate) :][: rate // 10] = random.normal(0, 0.2, rate // 10)
    front_end = EncoderFrontEnd(load_encoder(str(tmp_path), [1]))
    loud, quiet = (
        next(front_end([recording(tmp_path / f"{gain}.wav", gain * samples, rate)]))
        for gain in (1, 0)
    )
    assert len(loud) == 12000
    for moment in moments:
        near = np.arange(round(moment * 100) - 12, round(moment * 100) + 12)
        change = np.linalg.norm((loud - quiet)[near, 1:], axis=1)
        for strength in (loud[near, 0], change - change.min()):
            center = (near[strength > 0.5 * strength.max()].mean() + 0.5) / 100
            assert center == pytest.approx(moment, abs=0.02)


def test_frames_are_cached_by_encoder_and_audio(tiny, speech, tmp_path):
    utterance = recording(tmp_path / "a.wav", speech[:RATE])
    (first,) = EncoderFrontEnd(tiny)([utterance])
    with patch.object(Encoder, "start", side_effect=AssertionError):
        np.testing.assert_array_equal(next(EncoderFrontEnd(tiny)([utterance])), first)
    save_tiny_encoder(tmp_path, seed=1)
    other = replace(load_encoder(str(tmp_path), [2]), model=tiny.model)
    assert not np.allclose(next(EncoderFrontEnd(other)([utterance])), first)
    recording(utterance.audio, speech[RATE : 2 * RATE])
    assert not np.allclose(next(EncoderFrontEnd(tiny)([utterance])), first)


def test_the_log_foretells_how_long_encoding_takes(tiny, speech, tmp_path, caplog):
    whole = recording(tmp_path / "a.wav", speech)
    clips = [replace(whole, id=str(n), start=n / 10, end=(n + 1) / 10) for n in range(256)]
    # Reading a clip takes a second of this clock, and clips are read 64 at a time.
    with (
        patch.object(EncoderFrontEnd, "read", return_value=speech[:1600]) as read,
        patch("sslspeech.runtime.progress.time", monotonic=lambda: read.call_count),
        caplog.at_level("INFO"),
    ):
        list(EncoderFrontEnd(tiny, writes_cache=False)(clips))
    assert caplog.messages == ["Encoding will take about 3 more minutes"]


def test_a_transformers_that_refuses_this_torch_is_named_with_the_remedy(tmp_path, monkeypatch):
    save_tiny_encoder(tmp_path)
    monkeypatch.setattr("transformers.is_torch_available", lambda: False)
    with pytest.raises(InputError, match=r"pip install 'transformers<5'$"):
        load_encoder(str(tmp_path))


def test_bad_audio_costs_only_its_own_utterance(tiny, speech, tmp_path):
    (tmp_path / "broken.wav").write_bytes(b"RIFF")
    broken = Utterance("broken", tmp_path / "broken.wav", "speaker")
    short, good = (recording(tmp_path / f"{n}.wav", speech[:n]) for n in (320, RATE))
    failed, *frames = EncoderFrontEnd(tiny)([broken, short, good])
    assert isinstance(failed, InputError)
    assert [len(x) for x in frames] == [2, 100]


def test_the_encoder_runs_on_its_device(tiny, speech):
    signals = [speech[:RATE], speech[:9000]]
    expected, moved = tiny(signals), replace(tiny, device=CUDA)
    with simulated_cuda() as device:
        found = moved(signals)
    assert sum(device.reads.values()) == 1
    torch.testing.assert_close(found, expected, atol=1e-4, rtol=1e-4)


def test_slow_components_pass_over_a_direction_that_flickers():
    torch.manual_seed(0)
    slow, flicker = torch.randn(100, 1).repeat_interleave(20, 0), torch.randn(2000, 1)
    states = torch.cat([slow.repeat(1, 3), flicker.repeat(1, 5)], 1) + 0.1 * torch.randn(2000, 8)
    for choice, source in ((False, flicker), (True, slow)):
        (moments := StateMoments(choice)).add(states)
        first = apply_affine(moments.components(1), states)
        assert torch.cat([first, source], 1).T.corrcoef()[0, 1].abs() > 0.99


def rewrite_config(folder, **changes):
    path = folder / "config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize("architecture", ["whisper", "hubert"])
def test_code_that_comes_with_a_model_is_not_run(architecture, tmp_path):
    save_tiny_encoder(tmp_path, architecture)
    (tmp_path / "custom.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    rewrite_config(tmp_path, auto_map={"AutoModel": "custom.Model", "AutoConfig": "custom.Config"})
    assert load_encoder(str(tmp_path))([torch.zeros(RATE)])[0].isfinite().all()
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("damage", "layer", "message"),
    [
        (lambda x: None, 4, "features.layer must be from 1 to 3"),
        (lambda x: rewrite_config(x, model_type="bert"), 1, "architecture 'bert'"),
        (lambda x: (x / "config.json").unlink(), 1, "has no config.json"),
        (lambda x: (x / "config.json").write_text("{"), 1, "cannot load the encoder"),
        (lambda x: (x / "model.safetensors").write_text("cut"), 1, "cannot load the encoder"),
        (lambda x: rewrite_config(x, encoder_layers=5), 5, "has no weights for"),
    ],
)
def test_a_bad_encoder_gets_one_message(damage, layer, message, tmp_path):
    save_tiny_encoder(tmp_path)
    damage(tmp_path)
    with pytest.raises(InputError, match=message) as caught:
        load_encoder(str(tmp_path), [layer])
    assert "\n" not in str(caught.value)


def test_pickled_weights_load_but_run_no_code(tmp_path):
    model = save_tiny_encoder(tmp_path, "xls-r")
    expected = load_encoder(str(tmp_path)).weights
    (tmp_path / "model.safetensors").unlink()
    torch.save(model.state_dict(), tmp_path / "pytorch_model.bin")
    assert load_encoder(str(tmp_path)).weights == expected
    torch.save({"weight": print}, tmp_path / "pytorch_model.bin")
    with pytest.raises(InputError, match="Weights only load failed"):
        load_encoder(str(tmp_path))


@pytest.mark.parametrize(("layers", "states"), [(1, 500), (2, 500), (1, 9)])
def test_no_component_holds_only_rounding_errors(layers, states):
    generator = torch.Generator().manual_seed(0)
    rows = normalized(torch.randn(states, 16 * layers, generator=generator), layers)
    moments = StateMoments()
    moments.add(rows)
    projected = apply_affine(moments.components(64), rows)
    assert projected.shape[1] == min(15 * layers, states - 1)
    assert projected.std(0).min() > 0.01
