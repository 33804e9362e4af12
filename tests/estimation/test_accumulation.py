import numpy as np
import pytest
import torch
from builders import blobs, moments, random_bank
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from sslspeech.estimation.accumulation import accumulate
from sslspeech.estimation.posterior_kernel import compiled_weighted_sums, tensor_weighted_sums


@pytest.mark.parametrize("kernel", [compiled_weighted_sums, tensor_weighted_sums])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-11), (torch.float32, 1e-4)])
@given(
    rows=st.sampled_from([0, 1, 7, 700]),
    gaussians=st.integers(1, 200),
    width=st.integers(1, 50),
    spread=st.sampled_from([0.0, 1.0, 10.0, 1e4]),
    offset=st.sampled_from([0.0, -1e9]),
)
def test_kernels_equal_a_dense_softmax(
    kernel, dtype, tolerance, rows, gaussians, width, spread, offset
):
    generator = torch.Generator().manual_seed(gaussians)
    scores = offset + spread * torch.randn(rows, gaussians, generator=generator, dtype=dtype)
    scores[:, 1::3] = -torch.inf
    values = torch.randn(rows, width, generator=generator, dtype=dtype)
    sums, totals = kernel(scores, values)
    expected = scores.double().softmax(1).T @ values.double()
    torch.testing.assert_close(sums.double(), expected, atol=tolerance, rtol=tolerance)
    torch.testing.assert_close(totals, scores.logsumexp(1), atol=tolerance, rtol=tolerance)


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
    monkeypatch.setattr("sslspeech.models.scoring.CPU_BLOCK_VALUES", 1)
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
        with Largest() as largest:
            accumulate(bank, features, labels)
        sizes.append(largest.size)
    assert sizes[0] == sizes[1]
