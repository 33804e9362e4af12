"""The public forward-backward, Viterbi and statistics, against enumeration and torch's CTC."""

from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import sslspeech
from sslspeech import HmmGraph, InputError
from sslspeech.fsa.trellis import tensor_form
from sslspeech.fsa.trellis.covariances import covariances

STATES, FRAMES = 4, 4


def ctc_graph(tokens):
    """Node 0 is the start, and node i + 1 is the ith of the tokens with blanks between."""
    padded = [0, *(x for token in tokens for x in (token, 0))]
    arcs = [(0, 1, 0, 0.0), (0, 2, padded[1], 0.0)]
    for at, token in enumerate(padded):
        reached = [at, at + 1] + [at + 2] * (padded[at + 2 : at + 3] not in ([], [token]))
        arcs += [(at + 1, to + 1, padded[to], 0.0) for to in reached if to < len(padded)]
    return HmmGraph.from_arcs(arcs, [len(padded) - 1, len(padded)])


@given(seed=st.integers(0, 9999))
def test_sums_best_paths_posteriors_and_risks_are_those_of_enumeration(seed):
    random = np.random.default_rng(seed)
    arcs = [
        (*random.integers(3, size=2), random.integers(STATES), random.normal()) for _ in range(6)
    ]
    finals = {1: 0.3, 2: -0.2}
    emissions = torch.tensor(random.normal(size=(1, FRAMES + 1, STATES)))
    transitions = torch.tensor(random.normal(size=(STATES, 2)))
    paths = {}
    for path in product(arcs, repeat=FRAMES):
        nodes = [0, *(arc[1] for arc in path)]
        if nodes[:-1] == [arc[0] for arc in path] and nodes[-1] in finals:
            paths[path] = finals[nodes[-1]] + sum(
                float(weight + emissions[0, t, state] + transitions[state, int(source != target)])
                for t, (source, target, state, weight) in enumerate(path)
            )
    batch = emissions, torch.tensor([FRAMES]), HmmGraph.from_arcs(arcs, finals), transitions
    total, posteriors = sslspeech.forward_backward(*batch)
    best, states = sslspeech.viterbi(*batch)
    assert total.item() == pytest.approx(np.logaddexp.reduce([-np.inf, *paths.values()]))
    expected = torch.zeros_like(emissions)
    for path, score in paths.items():
        expected[0, range(FRAMES), [arc[2] for arc in path]] += np.exp(score - total.item())
    torch.testing.assert_close(posteriors, expected, atol=1e-6, rtol=0)
    right = torch.tensor(random.integers(STATES, size=(1, FRAMES + 1)))
    risk = sslspeech.smbr_loss(*batch[:2], right, batch[2], transitions=transitions)
    wrong = {path: sum(arc[2] != right[0, t] for t, arc in enumerate(path)) for path in paths}
    expected_risk = sum(int(wrong[path]) * np.exp(paths[path] - total.item()) for path in paths)
    assert risk.item() == pytest.approx(expected_risk, abs=1e-5)
    assert best.item() == pytest.approx(max(paths.values(), default=-np.inf), abs=1e-5)
    winners = [[x[2] for x in path] for path in paths if paths[path] > best.item() - 1e-5]
    assert states[0].tolist() in [[*x, -1] for x in winners or [[-1] * FRAMES]]


def test_the_loss_and_gradient_of_a_ctc_graph_are_torchs(device):
    torch.manual_seed(0)
    logits = torch.randn(2, 30, 6, device=device, requires_grad=True)
    targets, lengths = torch.tensor([[1, 1, 4], [5, 2, 3]]), torch.tensor([30, 11])
    graphs = [ctc_graph(tokens) for tokens in targets.tolist()]
    ours = -sslspeech.forward_backward(logits.log_softmax(2), lengths, graphs)[0].sum()
    scores = logits.log_softmax(2).transpose(0, 1)
    theirs = torch.nn.functional.ctc_loss(
        scores, targets, lengths.tolist(), (3, 3), reduction="sum"
    )
    assert ours.item() == pytest.approx(theirs.item(), rel=1e-5)
    gradients = [torch.autograd.grad(loss, logits)[0] for loss in (ours, theirs)]
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=0)


def test_the_loss_on_an_hmms_emissions_is_the_difference_of_its_likelihoods():
    hmm, lengths = sslspeech.HMM.random(4, 3, components=2, seed=0), torch.tensor([20, 14])
    frames = torch.randn(2, 20, 3, generator=torch.Generator().manual_seed(0))
    said, anything = [hmm.graph([1, 2]), hmm.graph([3])], hmm.graph()
    batch = hmm.emissions(frames), lengths, said, anything
    loss = sslspeech.mmi_loss(*batch, transitions=hmm.log_transitions())
    expected = hmm(frames, lengths, [anything] * 2) - hmm(frames, lengths, said)
    torch.testing.assert_close(loss, expected, atol=1e-3, rtol=0)
    shifted = sslspeech.mmi_loss(*batch, margins=torch.full((2, 20, hmm.states), -0.5))
    torch.testing.assert_close(
        shifted, sslspeech.mmi_loss(*batch) - 0.5 * lengths, atol=1e-3, rtol=0
    )


def test_an_ebw_step_on_own_posteriors_lowers_the_mmi_loss():
    hmm, lengths = (
        sslspeech.HMM.random(3, 2, states=1, components=2, seed=0),
        torch.tensor([60] * 4),
    )
    phones = torch.tensor([[0, 1], [1, 2], [2, 0], [1, 0]])
    noise = torch.randn(4, 60, 2, generator=torch.Generator().manual_seed(0))
    frames = phones.repeat_interleave(30, 1)[..., None] + noise
    said, anything, losses = [hmm.graph(x) for x in phones.tolist()], hmm.graph(), []
    for _ in range(4):
        emissions = hmm.emissions(frames)
        losses.append(sslspeech.mmi_loss(emissions, lengths, said, anything).sum().item())
        both = [sslspeech.forward_backward(emissions, lengths, x)[1] for x in (said, anything)]
        statistics = sslspeech.accumulate_states(hmm, frames, *both)
        assert statistics.numerator.occupancy.sum().item() == pytest.approx(240, abs=0.05)
        sslspeech.Objective("mmi").update(hmm.mixtures, statistics, damping=2)
    assert losses == sorted(losses, reverse=True)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_scores_get_a_gradient_of_their_own_type(dtype):
    emissions = torch.randn(1, 9, 3).to(dtype).requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        total, posteriors = sslspeech.forward_backward(emissions, torch.tensor([9]), ctc_graph([2]))
    total.sum().backward()
    torch.testing.assert_close(emissions.grad, posteriors.to(dtype))


@pytest.mark.parametrize(
    ("emissions", "lengths", "graphs", "message"),
    [
        ((2, 5, 3), [5, 5], 1, "as many graphs"),
        ((1, 5, 3), [6], 1, "up to 5"),
        ((1, 5, 2), [5], 1, "the state 2"),
        ((5, 3), [5], 1, "emissions must be"),
    ],
)
@pytest.mark.parametrize("function", ["forward_backward", "viterbi"])
def test_sizes_that_disagree_are_refused(function, emissions, lengths, graphs, message):
    batch = torch.zeros(emissions), torch.tensor(lengths), [ctc_graph([2])] * graphs
    with pytest.raises(InputError, match=message):
        getattr(sslspeech, function)(*batch)


def ragged_batch():
    emissions = torch.randn(
        3, 7, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0)
    )
    graphs = [ctc_graph([1, 2]), ctc_graph([3]), ctc_graph([1, 2, 3])]
    return emissions, torch.tensor([7, 4, 2]), graphs  # The last is too short for its graph.


@pytest.mark.parametrize("with_transitions", [False, True])
def test_posteriors_and_second_derivatives_are_those_of_finite_differences(with_transitions):
    emissions, lengths, graphs = ragged_batch()
    inputs = [emissions.requires_grad_()]
    inputs += [emissions[0, :4, :2].detach().clone().requires_grad_()] * with_transitions

    def summed(emissions, *transitions):
        totals, posteriors = sslspeech.forward_backward(emissions, lengths, graphs, *transitions)
        return totals[:2], posteriors

    assert torch.autograd.gradcheck(summed, inputs)
    assert torch.autograd.gradgradcheck(lambda *given: summed(*given)[0], inputs)


def test_the_gradient_of_the_bayes_risk_is_that_of_finite_differences():
    emissions, lengths, graphs = ragged_batch()
    alignments = emissions.flip(2).argmax(2)

    def risks(emissions):
        return sslspeech.smbr_loss(emissions, lengths, alignments, graphs[2], scale=0.5)

    assert torch.autograd.gradcheck(risks, emissions.requires_grad_())
    assert risks(emissions)[2] == 0, "the graph cannot cover it"
    single = emissions.detach().float().requires_grad_()
    gradients = [torch.autograd.grad(risks(x).sum(), x)[0].float() for x in (emissions, single)]
    torch.testing.assert_close(*gradients)
    with pytest.raises(InputError, match=r"alignments must be \[3, 7\]"):
        sslspeech.smbr_loss(emissions, lengths, alignments[:, 1:], graphs[2])


def test_the_tensor_form_of_the_posteriors_gradient_is_the_compiled_one(device):
    emissions, lengths, graphs = ragged_batch()
    acceptors, values = [graph.over_states for graph in graphs], emissions.flip(1)
    found = tensor_form.covariances(acceptors, emissions.to(device), lengths, values.to(device))
    torch.testing.assert_close(found.cpu(), covariances(acceptors, emissions, lengths, values))


def test_a_nan_gives_nan_and_one_in_the_padding_changes_nothing():
    hmm, lengths = sslspeech.HMM.random(4, 3, states=1, seed=0), torch.tensor([8, 5])
    frames = torch.randn(2, 8, 3, generator=torch.Generator().manual_seed(1))
    said = [hmm.graph([1, 2]), hmm.graph([3])]
    losses = [
        lambda x: hmm(x, lengths, said),
        lambda x: hmm(x.double(), lengths, said),
        lambda x: sslspeech.mmi_loss(hmm.emissions(x), lengths, said, hmm.graph()),
        lambda x: sslspeech.forward_backward(hmm.emissions(x), lengths, said)[0],
    ]
    padded, broken = frames.clone(), frames.clone()
    padded[1, 5:] = broken[0, 3, 0] = torch.nan
    means = hmm.mixtures.gaussians.standard_means
    for loss in losses:
        assert loss(broken).isnan().tolist() == [True, False]
        clean, dirty = (torch.autograd.grad(loss(x).sum(), means) for x in (frames, padded))
        torch.testing.assert_close(dirty, clean)
