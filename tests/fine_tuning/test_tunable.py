"""The tuned layers of each family of encoder, against the same encoder run whole."""

import numpy as np
import pytest
import soundfile
import torch
from tiny_encoders import ARCHITECTURES, save_tiny_encoder

from sslspeech.data.corpus import Utterance
from sslspeech.features.encoders.chunks import chunks_of
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.encoders.pretrained import load_encoder
from sslspeech.fine_tuning.tunable import TunableEncoder
from sslspeech.models.tuned_encoder import StateHead, halves_of_frames


@pytest.fixture(scope="module", params=ARCHITECTURES)
def encoder(request, tmp_path_factory):
    save_tiny_encoder(folder := tmp_path_factory.mktemp("encoder"), request.param)
    return load_encoder(str(folder), [3])


def signals():
    generator = torch.Generator().manual_seed(0)
    return [0.1 * torch.randn(length, generator=generator) for length in (9000, 4000)]


def tunable(encoder, frozen_layers, rank=0, dropout=0.0):
    states = encoder.up_to([frozen_layers])(signals())
    head = StateHead(states[0].shape[1], 4)
    torch.nn.init.normal_(head.weight, generator=torch.Generator().manual_seed(0))
    return TunableEncoder(EncoderFrontEnd(encoder), head, frozen_layers, rank, dropout), states


@pytest.mark.parametrize(("frozen_layers", "rank"), [(0, 0), (2, 0), (1, 2)])
def test_the_saved_encoder_gives_what_the_trained_layers_gave(encoder, frozen_layers, rank):
    model, states = tunable(encoder, frozen_layers, rank)
    optimizer = torch.optim.Adam([x for x in model.parameters() if x.requires_grad], 0.01)
    model(states)[..., 0].sum().backward()
    optimizer.step()
    tuned = model.as_scorer().front_end.encoder
    trained, untuned = model.encoded(states), encoder(signals())
    for whole, padded, before in zip(tuned(signals()), trained, untuned, strict=True):
        torch.testing.assert_close(whole, padded[: len(whole)], atol=2e-4, rtol=1e-4)
        assert not torch.allclose(whole, before, atol=1e-3)
    assert tuned.file_name != encoder.file_name
    assert tuned.up_to([frozen_layers]).file_name == encoder.up_to([frozen_layers]).file_name


def test_checkpointing_changes_no_gradient_and_dropout_ignores_the_batch(encoder):
    model, states = tunable(encoder, 1, dropout=0.3)
    trained, gradients = [x for x in model.parameters() if x.requires_grad], []
    for model.checkpointing in (False, True):
        gradients.append(torch.autograd.grad(model(states, [5, 6])[..., 0].sum(), trained))
    torch.testing.assert_close(*gradients)
    alone, together = model.encoded(states[1:], [6])[0], model.encoded(states, [5, 6])[1]
    torch.testing.assert_close(alone, together[: len(alone)], atol=1e-4, rtol=1e-4)
    assert not torch.allclose(alone, model.eval().encoded(states[1:], [6])[0], atol=1e-3)


@pytest.mark.parametrize("speed", [0.9, 1.0, 1.1])
def test_each_frame_takes_the_half_state_that_sounds_at_its_time(encoder, tmp_path, speed):
    soundfile.write(tmp_path / "a.wav", np.zeros(85_000), 16000)
    front_end = EncoderFrontEnd(encoder, chunk_seconds=2)
    chunks = chunks_of(Utterance("a", tmp_path / "a.wav", "a"), 2, 100)
    rows = halves_of_frames(front_end, chunks, [1000] * len(chunks), 531, speed)
    first, stride = encoder.network.timing(encoder.config)
    times = [
        chunk.audio.start + speed * (first + stride * (own / 2 - 0.25)) / 16000
        for chunk, own in zip(chunks, rows, strict=True)
    ]
    assert len(chunks) > 2
    assert (torch.cat(times) - (torch.arange(531) + 0.5) / 100).abs().max() < 0.0056
