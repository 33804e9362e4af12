"""Integer products against float32's, on inputs like a large encoder's."""

from dataclasses import replace

import pytest
import torch
from tiny_encoders import save_tiny_encoder

from sslspeech.features.encoders import int8
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.encoders.pretrained import load_encoder

pytestmark = pytest.mark.skipif(not int8.is_available(), reason="needs oneDNN on x86")


@pytest.mark.parametrize("seed", range(3))
@torch.no_grad()
def test_a_huge_channel_and_a_loud_frame_cost_the_others_little(seed):
    torch.manual_seed(seed)
    linear, inputs = torch.nn.Linear(512, 128), torch.randn(2, 30, 512)
    inputs[..., 7] = 100
    linear.weight[:, 7] = 0
    inputs[0, 0] *= 1000

    def error(layer):
        exact = linear(inputs)
        return ((layer(inputs) - exact).norm(dim=2) / exact.norm(dim=2)).max()

    assert error(int8.Int8Linear(linear)) < 0.12
    with pytest.MonkeyPatch.context() as unrotated:
        unrotated.setattr(int8, "_hadamard", torch.eye)
        assert error(int8.Int8Linear(linear)) > 0.2


def test_an_encoder_in_int8_is_near_the_exact_one_and_is_cached_and_stored_apart(tmp_path):
    save_tiny_encoder(tmp_path)
    exact, signal = load_encoder(str(tmp_path), [3]), torch.randn(16000)
    quick = EncoderFrontEnd.from_stored(
        *EncoderFrontEnd(replace(exact, int8=True)).stored()
    ).encoder
    similarity = torch.cosine_similarity(quick([signal])[0], exact([signal])[0])
    assert 0.995 < similarity.min() < 1
    assert quick.cache_key != exact.cache_key
    assert quick.shared_layers(exact) is None
