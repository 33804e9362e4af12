from unittest.mock import patch

import numpy as np
import pytest
import torch
from builders import blobs, moments, random_bank
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from sslspeech.estimation import accumulation
from sslspeech.estimation.accumulation import accumulate, blocked_statistics, fused_statistics
from sslspeech.runtime.fused import largest_difference


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 2e-3)])
@given(
    covariance=st.sampled_from(["diag", "full", "tied", "tied_diag"]),
    rows=st.sampled_from([0, 1, 7, 1100]),
    components=st.lists(st.sampled_from([1, 2, 17, 70]), min_size=1, max_size=3),
    dimension=st.integers(1, 20),
    spread=st.sampled_from([0.0, 1.0, 4.0]),
)
@torch.no_grad()
def test_the_three_forms_agree(dtype, tolerance, covariance, rows, components, dimension, spread):
    bank, generator = random_bank(covariance, components, dimension), torch.Generator()
    bank.weight_logits[1::3] -= 1e4
    features = torch.randn(dimension, rows, generator=generator.manual_seed(0), dtype=dtype).T
    labels = torch.randint(len(components), (rows,), generator=generator)
    arguments = bank, bank.scorer(dtype), spread * features, labels
    with patch.object(accumulation, "weighted_sums", accumulation.dense_weighted_sums):
        expected = blocked_statistics(*arguments)
    for form in (fused_statistics, blocked_statistics):
        assert largest_difference(expected, form(*arguments)) < tolerance


def test_the_number_of_threads_changes_no_sum():
    bank, rows, threads = random_bank("diag"), blobs(3000), torch.get_num_threads()
    found = []
    for count in (1, 2, threads):
        torch.set_num_threads(count)
        found.append(accumulate(bank, rows.features.float(), rows.labels))
    assert largest_difference(*found[:2]) == 0


@pytest.mark.parametrize("labels", [[0, 9], [-1, 0], [0]])
def test_labels_that_would_lead_the_kernel_astray_are_refused(labels):
    with pytest.raises(ValueError, match="label"):
        accumulate(random_bank("diag"), blobs(90).features[:2], torch.tensor(labels))


def test_statistics_equal_their_definition(covariance, device):
    bank, rows = random_bank(covariance), blobs(90)
    x, owners = rows.features.numpy(), bank.owners.numpy()
    joint = np.stack(
        [multivariate_normal(*m).logpdf(x) for m in zip(*moments(bank), strict=True)], 1
    )
    joint += (bank.log_weights() + bank.log_priors[owners]).detach().numpy()
    z = bank.gaussians.standardize(rows.features).numpy()
    layout = {
        "diag": "ni,ni->gi",
        "full": "ni,nj->gij",
        "tied": "ni,nj->ij",
        "tied_diag": "ni,ni->i",
    }

    found = accumulate(bank.to(device), rows.features.to(device), rows.labels.to(device))
    own = np.where(rows.labels.numpy()[:, None] == owners, joint, -np.inf)
    for statistics, scores in ((found.numerator, own), (found.denominator, joint)):
        posteriors = softmax(scores, 1)
        occupancy, sums, squares, total = (tensor.cpu().numpy() for tensor in statistics.tensors())
        np.testing.assert_allclose(occupancy, posteriors.sum(0))
        np.testing.assert_allclose(sums, posteriors.T @ z)
        expected = np.einsum("ng," + layout[covariance], posteriors, z, z)
        np.testing.assert_allclose(squares.reshape(expected.shape), expected)
        assert total == pytest.approx(logsumexp(scores, 1).sum())
    assert not found.unlabeled.occupancy.any()


@given(cut=st.integers(0, 300), seed=st.integers(0, 5))
def test_statistics_add_over_any_cut(cut, seed):
    bank, rows = random_bank("full", seed=seed), blobs(300, seed=seed)
    whole, first, second = (
        accumulate(bank, part.features, part.labels) for part in (rows, rows[:cut], rows[cut:])
    )
    torch.testing.assert_close((first + second).numerator.tensors(), whole.numerator.tensors())


def test_block_size_changes_nothing(covariance, monkeypatch):
    bank, rows = random_bank(covariance), blobs(1000)
    expected = accumulate(bank, rows.features, rows.labels)
    monkeypatch.setattr("sslspeech.estimation.posterior_kernel.RUN_ROWS", 50)
    found = accumulate(bank, rows.features, rows.labels)
    torch.testing.assert_close(found.numerator.tensors(), expected.numerator.tensors())
    torch.testing.assert_close(found.denominator.tensors(), expected.denominator.tensors())


def test_no_tensor_grows_with_the_rows(covariance):
    from torch.utils._python_dispatch import TorchDispatchMode

    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            result = operation(*args, **(kwargs or {}))
            if isinstance(result, torch.Tensor) and not operation.is_view:
                self.size = max(self.size, result.numel())
            return result

    bank, sizes = random_bank(covariance, (100, 100), 8), []
    for count in (10_000, 100_000):
        features, labels = torch.zeros(count, 8), torch.zeros(count, dtype=torch.long)
        with Largest() as largest, torch.no_grad():
            blocked_statistics(bank, bank.scorer(features.dtype), features, labels)
        sizes.append(largest.size)
    assert sizes[0] == sizes[1]
