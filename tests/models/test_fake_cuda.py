"""Fake CUDA tensors raise on a device mismatch and on a read by the host, and need no GPU."""

import pytest
import torch
from builders import random_bank
from torch._subclasses.fake_tensor import FakeTensorMode

from sslspeech.estimation.accumulation import accumulate
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.updates import constrain

pytestmark = pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="needs a CUDA build")


def to_fake_cuda(module):
    """Call under FakeTensorMode. `Module.to` would try to swap real tensors for fake ones."""
    for part in module.modules():
        for store in (part._parameters, part._buffers):
            for name, tensor in store.items():
                store[name] = torch.empty(tensor.shape, dtype=tensor.dtype, device="cuda")
    return module


@pytest.mark.parametrize(
    "objective",
    [Objective("generative", 0.5), Objective("hybrid", 0.5, tau=10, unlabeled_weights=True)],
    ids=Objective.describe,
)
def test_a_training_pass_stays_on_the_device(covariance, objective):
    bank = random_bank(covariance, shrinkage=5, rank=2 if "tied" in covariance else None)
    with FakeTensorMode():
        to_fake_cuda(bank)
        features = torch.empty(300, 4, device="cuda")
        labels = torch.empty(300, dtype=torch.long, device="cuda")
        found = accumulate(bank, features, labels) + accumulate(bank, features)
        estimate = objective.update(bank, found)
        constrain(bank.gaussians, found.numerator.occupancy)
        results = [
            *found.numerator.tensors(),
            *vars(estimate).values(),
            objective.of_rows(bank(features), labels),
            objective.log_prior(bank.gaussians, found.numerator),
            bank.predict(features),
        ]
    assert {tensor.device.type for tensor in results} == {"cuda"}
    assert found.unlabeled.squares.dtype == torch.float64


def test_the_fake_device_does_catch_mistakes():
    with FakeTensorMode():
        on_device = torch.empty(3, device="cuda")
        with pytest.raises(RuntimeError, match=r"(?i)device"):
            on_device + torch.empty(3)
        with pytest.raises(RuntimeError):
            on_device.sum().item()
