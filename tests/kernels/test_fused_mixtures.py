"""Scoring and accumulation in Triton, against the tensor forms."""

import numpy as np
import pytest
import torch
from builders import random_bank

from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.models import mixture_triton, posterior_triton
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import HmmScorer, chosen_emissions
from sslspeech.models.mixtures import TiedMixtures
from sslspeech.models.posterior_sharing import Posteriors, tensor_gaussian_posteriors

# The sizes of the codebooks, each tied state's codebook, and the number of features.
MODELS = {
    "untied": ([1, 3, 2], [0, 1, 2], 4),
    "shared, and one unused": ([2, 1, 5], [0, 0, 2, 2], 7),
    "more Gaussians and columns than a block": ([35, 16], [0, 1, 1], 39),
}
SPREADS = pytest.mark.parametrize("spread", [1, 1000], ids=["near", "far from every Gaussian"])


@pytest.fixture(params=MODELS)
def model(request, device):
    sizes, codebooks, dimension = MODELS[request.param]
    gaussians = random_bank("diag", sizes, dimension).gaussians
    gaussians.standard_means.data /= dimension**0.5  # So that they share the frames.
    tree = ContextTree.independent(np.ones(len(codebooks), int))
    hmm = HMM(tree, TiedMixtures(gaussians, sizes, np.array(codebooks)))
    hmm.mixtures.weight_logits.data.normal_(generator=torch.Generator().manual_seed(1))
    return HmmScorer(hmm.to(device))


def frames_for(model, spread):
    shape = 2, 70, model.hmm.mixtures.gaussians.dimension
    frames = spread * torch.randn(shape, generator=torch.Generator().manual_seed(0))
    return frames.to(model.hmm.device)


@SPREADS
def test_scores_equal_the_tensor_forms(model, spread, device):
    arguments = model, frames_for(model, spread), torch.tensor([[2, 0], [1, 2]], device=device)
    found = mixture_triton.chosen_emissions(*arguments)
    torch.testing.assert_close(found, chosen_emissions(*arguments), rtol=1e-5, atol=1e-5)


@SPREADS
def test_statistics_equal_the_tensor_forms(model, spread, device):
    generator = torch.Generator().manual_seed(0)
    rows, labels = (torch.randint(n, (200,), generator=generator) for n in (140, 6))
    labels[labels // 2 == 1] = 0  # One state has more rows than a block, and one has none.
    weights = torch.rand(200, generator=generator) * (torch.arange(200) % 7 > 0)
    expanded = model.scorer.expand(frames_for(model, spread).flatten(0, 1))
    arguments = model, expanded, Posteriors(rows, labels, weights).to(device), True
    found = posterior_triton.gaussian_posteriors(*arguments)
    for own, expected in zip(found, tensor_gaussian_posteriors(*arguments), strict=True):
        torch.testing.assert_close(own, expected, rtol=0, atol=1e-5 * expected.abs().max().item())
    assert found.counts.sum().item() == pytest.approx(weights.sum().item(), rel=1e-5)


def test_a_state_with_more_rows_than_all_its_programs_take_at_once(device):
    model = HmmScorer(HMM.random(1, 2, states=1, components=2, seed=0).to(device))
    expanded, count = model.scorer.expand(frames_for(model, 1).flatten(0, 1)), 600
    index = torch.arange(count)
    posteriors = Posteriors(index % 140, index % 2, torch.ones(count)).to(device)
    found = posterior_triton.gaussian_posteriors(model, expanded, posteriors, True)
    expected = tensor_gaussian_posteriors(model, expanded, posteriors, True)
    torch.testing.assert_close(tuple(found), tuple(expected), rtol=1e-4, atol=1e-4)


def test_more_mixtures_than_a_tile_holds(device):
    model = HmmScorer(HMM.random(7, 3, components=2, seed=0).to(device))
    arguments = model, frames_for(model, 1), torch.arange(38, device=device).view(2, 19) % 21
    found = mixture_triton.chosen_emissions(*arguments)
    torch.testing.assert_close(found, chosen_emissions(*arguments), rtol=1e-5, atol=1e-5)


def test_three_tf32_products_keep_the_precision_that_one_loses():
    """The interpreter multiplies exactly, so this rounds the factors as tensor cores would."""

    def tf32(values):
        return (values.view(torch.int32) & ~0x1FFF).view(torch.float32)

    hmm, generator = HMM.random(20, 40, components=4, seed=0), torch.Generator().manual_seed(0)
    gaussians = hmm.mixtures.gaussians
    gaussians.standard_means.data *= 2
    gaussians.log_factors.data.uniform_(-2.3, 0.5, generator=generator)  # Down to the floor.
    spread = gaussians.log_factors.exp() * torch.randn(240, 40, generator=generator)
    model = HmmScorer(hmm)
    left, right = (
        model.scorer.expand((gaussians.standard_means + spread).detach().float()),
        model.gaussians,
    )
    exact = (left.double() * right.double()).sum(1)
    low_left, low_right = tf32(left - tf32(left)), tf32(right - tf32(right))
    one = (tf32(left) * tf32(right)).sum(1)
    three = (low_left * tf32(right)).sum(1) + (tf32(left) * low_right).sum(1) + one
    assert (three - exact).abs().max() < 0.003
    assert (one - exact).abs().max() > 0.3


def test_no_posteriors_give_no_statistics(device):
    model, index = HmmScorer(HMM.random(1, 2, seed=0).to(device)), torch.zeros(0, dtype=torch.long)
    expanded = model.scorer.expand(frames_for(model, 1).flatten(0, 1))
    nothing = Posteriors(index, index, index.float()).to(device)
    found = posterior_triton.gaussian_posteriors(model, expanded, nothing, False)
    assert not any(part.any() for part in found)
