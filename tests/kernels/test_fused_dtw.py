"""Dynamic time warping in Triton, against the tensor form and the CPU's kernel."""

import numpy as np
import pytest
import torch

from sslspeech.retrieval import dtw, dtw_tensor, dtw_triton

OFFSETS = np.cumsum([0, 40, 1, 2, 1100, 5, 512])  # Some are too short, and one is several tiles.


@pytest.mark.parametrize("count", [1, 2, 3, 10])
@pytest.mark.parametrize("levels", [3, 10**6], ids=["ties", "no ties"])
def test_the_kernel_equals_the_other_forms(count, levels, device):
    values = np.random.default_rng(count).integers(levels, size=(count, OFFSETS[-1]))
    similarities = torch.from_numpy(2 * values / (levels - 1) - 1).float()
    sums, starts = (x.cpu() for x in dtw_triton.last_rows(similarities.to(device), OFFSETS))
    expected = dtw_tensor.last_rows(similarities, OFFSETS)
    torch.testing.assert_close((sums, starts), expected, rtol=0, atol=0)

    pieces = (x.tensor_split(OFFSETS[1:-1].tolist(), -1) for x in (similarities, sums, starts))
    for own, ends, begins in zip(*pieces, strict=True):
        score, first, last = dtw.best_match(own.contiguous().numpy())
        assert max(-1, ends.max().item() / count) == pytest.approx(score)
        assert score == -1 or (begins[last], ends.argmax()) == (first, last)
