import numpy as np
import pytest
import torch
from builders import blobs, moments, random_bank
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from sslspeech import GMMBank, InputError
from sslspeech.models.gaussians import Constraints, Gaussians


def scipy_joint(bank, features):
    logits, owners = bank.weight_logits.detach().numpy(), bank.owners.numpy()
    densities = np.stack(
        [multivariate_normal(m, c).logpdf(features) for m, c in zip(*moments(bank), strict=True)], 1
    )
    return bank.log_priors.numpy() + np.stack(
        [
            logsumexp((densities + logits)[:, owners == c], 1) - logsumexp(logits[owners == c])
            for c in range(bank.classes)
        ],
        1,
    )


@pytest.mark.parametrize("dimension", [1, 2, 5, 6])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 1e-4)])
def test_scores_equal_scipy(covariance, dimension, dtype, tolerance, device):
    bank, features = random_bank(covariance, dimension=dimension), blobs(40, 3, dimension).features
    expected = scipy_joint(bank, features.numpy())
    scores = bank.to(device)(features.to(device, dtype))
    assert scores.dtype == dtype
    np.testing.assert_allclose(scores.detach().cpu(), expected, atol=tolerance, rtol=tolerance)


def test_a_distant_class_does_not_underflow():
    bank = random_bank("diag")
    bank.gaussians.standard_means.data[:2] += 300
    features = blobs(5).features
    np.testing.assert_allclose(bank(features).detach(), scipy_joint(bank, features.numpy()))


def test_gradients_equal_finite_differences(covariance, monkeypatch):
    monkeypatch.setattr("sslspeech.models.scoring.MIN_BLOCK_ROWS", 2)
    monkeypatch.setattr("sslspeech.models.scoring.CPU_BLOCK_VALUES", 1)
    bank, features = random_bank(covariance, dimension=3), blobs(5, 3, 3).features
    names, parameters = zip(*bank.named_parameters(), strict=True)

    def scores(rows, *values):
        return torch.func.functional_call(bank, dict(zip(names, values, strict=True)), rows)

    assert torch.autograd.gradcheck(scores, (features.requires_grad_(), *parameters))


def test_reduced_precision_settings_change_nothing():
    bank, features = random_bank("full", dimension=16), blobs(500, 3, 16).features.float()
    expected = bank(features)
    torch.set_float32_matmul_precision("medium")
    try:
        with torch.autocast("cpu", torch.bfloat16):
            assert torch.equal(bank(features), expected)
        assert torch.get_float32_matmul_precision() == "medium"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_no_rows_give_no_scores():
    assert GMMBank.random([2, 1], 3, seed=0)(torch.zeros(0, 3)).shape == (0, 2)


def test_impossible_banks_are_refused():
    with pytest.raises(InputError, match="sum to 3"):
        GMMBank(Gaussians(3, 2), [1, 1])
    with pytest.raises(InputError, match="rank needs"):
        Gaussians(3, 2, "diag", Constraints(rank=1))
