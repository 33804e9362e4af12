"""The tuned layers of each family of encoder, against the same encoder run whole."""

from unittest.mock import patch

import numpy as np
import pytest
import soundfile
import torch
from tiny_encoders import ARCHITECTURES, save_tiny_encoder
from torch.nn.utils.rnn import pad_sequence

from sslspeech.data.corpus import Utterance
from sslspeech.features.encoders.chunks import chunks_of
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.encoders.pretrained import load_encoder
from sslspeech.models.tuned_encoder import StateHead, halves_of_frames
from sslspeech.recognition.training.encoder_batches import EncoderInput
from sslspeech.recognition.training.tunable import Noise, TunableEncoder


@pytest.fixture(scope="module", params=ARCHITECTURES)
def encoder(request, tmp_path_factory):
    save_tiny_encoder(folder := tmp_path_factory.mktemp("encoder"), request.param)
    return load_encoder(str(folder), [3])


def signals():
    generator = torch.Generator().manual_seed(0)
    return [0.1 * torch.randn(length, generator=generator) for length in (9000, 4000)]


def as_input(chunks):
    """Each chunk is an utterance of 20 frames."""
    places = torch.stack([torch.zeros(20, dtype=torch.long), torch.arange(20)], 1)
    sizes = [len(chunk) for chunk in chunks]
    padded = pad_sequence(chunks, batch_first=True)
    return EncoderInput(padded, sizes, [1] * len(chunks), places.expand(len(chunks), -1, -1))


def tunable(encoder, frozen_layers, rank=0, dropout=0.0):
    torch.manual_seed(0)
    count = len(encoder.layers)
    head = StateHead(count * encoder.width, 4, count, channels=8 * (count > 1))
    torch.nn.init.normal_(head.weight)
    noise = Noise(dropout=dropout)
    model = TunableEncoder(EncoderFrontEnd(encoder), head, frozen_layers, rank, noise)
    return model, as_input(model.frozen.encoder(signals()))


@pytest.mark.parametrize(
    ("layers", "frozen_layers", "rank"), [([3], 0, 0), ([1, 3], 2, 0), ([3], 1, 2)]
)
def test_the_saved_encoder_gives_what_the_trained_layers_gave(encoder, layers, frozen_layers, rank):
    encoder = encoder.up_to(layers)
    model, states = tunable(encoder, frozen_layers, rank)
    optimizer = torch.optim.Adam([x for x in model.parameters() if x.requires_grad], 0.01)
    model(states, None)[..., 0].sum().backward()
    optimizer.step()
    tuned = model.as_scorer().front_end.encoder
    trained, untuned = model.encoded(states)[0], encoder(signals())
    for whole, padded, before in zip(tuned(signals()), trained, untuned, strict=True):
        torch.testing.assert_close(whole, padded[: len(whole)], atol=2e-4, rtol=1e-4)
        assert not torch.allclose(whole, before, atol=1e-3)
    assert tuned.file_name != encoder.file_name
    assert encoder.shared_layers(tuned) == frozen_layers

    gaussians = encoder.up_to([2])
    with patch.object(tuned.network, "embedded", None):  # The shared layers run only once.
        together = gaussians.start(signals(), tuned)()
    apart = list(map(list, zip(gaussians(signals()), tuned(signals()), strict=True)))
    torch.testing.assert_close(together, apart, atol=1e-5, rtol=1e-5)


def test_audio_cached_states_and_a_part_of_the_batch_give_the_same_scores(encoder):
    model, states = tunable(encoder.up_to([1, 3]), 2)
    scores = model.eval()(states, None)
    torch.testing.assert_close(model(as_input(signals()), None), scores, atol=1e-3, rtol=1e-3)
    torch.testing.assert_close(model(states[1:2], None), scores[1:], atol=1e-3, rtol=1e-3)


def test_checkpointing_changes_no_gradient(encoder):
    model, states = tunable(encoder, 1, dropout=0.3)
    trained, gradients = [x for x in model.parameters() if x.requires_grad], []
    for model.checkpointing in (False, True):
        torch.manual_seed(0)
        gradients.append(torch.autograd.grad(model(states, None)[..., 0].sum(), trained))
    torch.testing.assert_close(*gradients)
    assert not torch.allclose(model(states, None), model.eval()(states, None), atol=1e-3)


@pytest.mark.parametrize("speed", [0.9, 1.0, 1.1])
def test_each_frame_takes_the_half_state_that_sounds_at_its_time(encoder, tmp_path, speed):
    soundfile.write(tmp_path / "a.wav", np.zeros(85_000), 16000)
    front_end = EncoderFrontEnd(encoder, chunk_seconds=2)
    chunks = chunks_of(Utterance("a", tmp_path / "a.wav", "a"), 2, 100)
    rows = halves_of_frames(front_end, chunks, 531, speed)
    first, stride = encoder.network.timing(encoder.config)
    times = [
        chunk.audio.start + speed * (first + stride * (own / 2 - 0.25)) / 16000
        for chunk, own in zip(chunks, rows, strict=True)
    ]
    assert len(chunks) > 2
    # The first frame of w2v-BERT ends before its first state begins.
    middles = ((torch.arange(531) + 0.5) / 100).clamp(min=speed * (first - stride / 2) / 16000)
    assert (torch.cat(times) - middles).abs().max() < 0.0056
