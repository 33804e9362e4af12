"""The modules behave as torch's do, or refuse clearly."""

import numpy as np
import pytest
import torch

import sslspeech
from sslspeech import HMM, GMMBank, InputError
from sslspeech.models.mixtures import TiedMixtures

LENGTHS = torch.tensor([12, 9])


@pytest.fixture
def batch():
    hmm = HMM.random(phones=3, dimension=4, components=2, seed=0)
    frames = torch.randn(2, 12, 4, generator=torch.Generator().manual_seed(0))
    return hmm, frames, [hmm.graph([0, 2]), hmm.graph()]


def test_sizes_that_disagree_are_refused(batch):
    hmm, frames, graphs = batch
    for call in (hmm, hmm.align):
        for arguments, message in (
            ((frames, LENGTHS, graphs[:1]), "as many graphs"),
            ((frames, LENGTHS, graphs[0]), "as many graphs"),
            ((frames, LENGTHS[:1], graphs), "as many lengths"),
            ((frames, LENGTHS + 1, graphs), "up to 12, not 13"),
            ((frames[..., :3], LENGTHS, graphs), r"\[B, T, 4\]"),
        ):
            with pytest.raises(InputError, match=message):
                call(*arguments)


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_half_precision_gives_the_result_of_the_same_values_in_single(batch, half):
    hmm, frames, graphs = batch
    bank, rounded = GMMBank.random([2, 1], 4, seed=0), frames.to(half).requires_grad_()
    with torch.autocast("cpu", half):
        totals, joint = hmm(rounded, LENGTHS, graphs), bank(rounded[0])
    torch.testing.assert_close(totals, hmm(rounded.float(), LENGTHS, graphs))
    torch.testing.assert_close(joint, bank(rounded[0].float()))
    (totals.sum() + joint.sum()).backward()
    assert rounded.grad.dtype == half
    assert rounded.grad.isfinite().all()


def test_a_functional_gradient_is_autograds_and_a_second_one_is_refused(batch):
    hmm, frames, graphs = batch
    functional = torch.func.grad(lambda x: hmm(x, LENGTHS, graphs).sum())(frames)
    total = hmm(frames.requires_grad_(), LENGTHS, graphs).sum()
    (first,) = torch.autograd.grad(total, frames, create_graph=True)
    torch.testing.assert_close(functional, first)
    with pytest.raises(NotImplementedError, match="no second derivative"):
        first.square().sum().backward()


@pytest.mark.parametrize("dense_share", [0, 1])
@pytest.mark.parametrize("tied", [False, True])
def test_the_fused_gradient_is_that_of_autograd_in_float64(tied, dense_share, monkeypatch):
    monkeypatch.setattr("sslspeech.models.score_gradient.DENSE_SHARE", dense_share)
    hmm = sslspeech.HMM.random(phones=5, dimension=7, components=3, seed=0)
    if tied:
        hmm.mixtures = TiedMixtures(hmm.mixtures.gaussians, [9] * 5, np.arange(15) // 3)
    generator = torch.Generator().manual_seed(0)
    hmm.mixtures.weight_logits.data.normal_(generator=generator)
    hmm.mixtures.gaussians.scale.uniform_(0.5, 2, generator=generator)
    frames, lengths = torch.randn(2, 40, 7, generator=generator), torch.tensor([40, 21])
    said, anything = [hmm.graph([1, 4, 2]), hmm.graph([3, 0])], [hmm.graph()] * 2

    def gradients(dtype):
        inputs = frames.to(dtype).requires_grad_()
        losses = hmm(inputs, lengths, anything) - hmm(inputs, lengths, said)
        weighted = losses @ torch.tensor([1.0, -0.3], dtype=torch.float64)
        return [x.double() for x in torch.autograd.grad(weighted, [inputs, *hmm.parameters()])]

    torch.testing.assert_close(
        gradients(torch.float32), gradients(torch.float64), rtol=0, atol=5e-4
    )


def test_random_modules_follow_torchs_seed():
    def drawn(seed):
        torch.manual_seed(seed)
        return GMMBank.random([2], 3).gaussians.standard_means, HMM.random(
            2, 3
        ).mixtures.gaussians.standard_means

    assert all(map(torch.equal, drawn(1), drawn(1)))
    assert not any(map(torch.equal, drawn(1), drawn(2)))


def test_a_state_of_other_components_is_refused(tmp_path):
    saved = GMMBank.random([1, 3], 2, seed=0)
    torch.save(saved.state_dict(), tmp_path / "state")
    GMMBank.random([1, 3], 2).load_state_dict(torch.load(tmp_path / "state"))
    with pytest.raises(InputError, match=r"\[1, 3\] does not fit \[3, 1\]"):
        GMMBank.random([3, 1], 2).load_state_dict(torch.load(tmp_path / "state"))


def test_an_array_is_named_as_no_tensor(batch):
    hmm, frames, graphs = batch
    bank = GMMBank.random([1, 2], 4, seed=0)
    for call in (
        lambda: bank(frames[0].numpy()),
        lambda: bank.predict(frames[0].numpy()),
        lambda: hmm(frames, LENGTHS.tolist(), graphs),
        lambda: sslspeech.mmi_loss(frames.numpy(), LENGTHS, graphs, hmm.graph()),
    ):
        with pytest.raises(InputError, match="must be a tensor"):
            call()
