"""The sweep of fMLLR and MLLT in Triton, against the tensor form."""

import pytest
import torch

from sslspeech.estimation import transforms, transforms_triton


@pytest.mark.parametrize("size", [1, 13, 63, 64])
@pytest.mark.parametrize("has_offset", [True, False])
def test_a_sweep_equals_the_tensor_form(size, has_offset, device):
    current, inverses, anchors, counts = transforms.example_sweep(
        device, 100, 1 + (size < 20), size
    )
    kept = size + has_offset
    current = transforms.sweep_rows(current, inverses, anchors, counts)  # No longer the identity.
    arguments = current[..., :kept], inverses[..., :kept, :kept], anchors[..., :kept], counts
    found = transforms_triton.sweep_rows(*arguments)
    torch.testing.assert_close(found, transforms.sweep_rows(*arguments), rtol=1e-8, atol=1e-9)
