"""The modules behave as torch's do, or refuse clearly."""

import pytest
import torch

from sslspeech import HMM, GMMBank, InputError

LENGTHS = torch.tensor([12, 9])


@pytest.fixture
def batch():
    hmm = HMM.random(phones=3, dimension=4, components=2)
    frames = torch.randn(2, 12, 4, generator=torch.Generator().manual_seed(0))
    return hmm, frames, [hmm.graph([0, 2]), hmm.graph()]


def test_sizes_that_disagree_are_refused(batch):
    hmm, frames, graphs = batch
    for call in (hmm, hmm.align):
        for arguments, message in (
            ((frames, LENGTHS, graphs[:1]), "as many graphs"),
            ((frames, LENGTHS, graphs[0]), "as many graphs"),
            ((frames, LENGTHS[:1], graphs), "as many graphs and lengths"),
            ((frames, LENGTHS + 1, graphs), "up to 12, not 13"),
            ((frames[..., :3], LENGTHS, graphs), r"\[B, T, 4\]"),
        ):
            with pytest.raises(InputError, match=message):
                call(*arguments)


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_half_precision_gives_the_result_of_the_same_values_in_single(batch, half):
    hmm, frames, graphs = batch
    bank, rounded = GMMBank.random([2, 1], 4), frames.to(half).requires_grad_()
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
