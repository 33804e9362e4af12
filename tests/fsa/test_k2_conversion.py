"""Graphs and lattices to and from real k2."""

import numpy as np
import pytest
import torch

import sslspeech
from sslspeech import HmmGraph, InputError, Lattice

k2 = pytest.importorskip("k2", reason="needs k2: make test-k2")


def k2_total(fsa, emissions):
    segments = torch.tensor([[0, 0, emissions.shape[1]]], dtype=torch.int32)
    graphs = k2.arc_sort(k2.create_fsa_vec([fsa]))
    found = k2.intersect_dense(graphs, k2.DenseFsaVec(emissions, segments), 1e4)
    return found.get_tot_scores(True, True).item()


def test_k2s_ctc_graph_scores_as_torchs_ctc_loss():
    emissions = torch.randn(1, 20, 5, generator=torch.Generator().manual_seed(0)).log_softmax(2)
    graph = HmmGraph.from_k2(k2.ctc_graph([[1, 3, 3, 2]]))
    total, _ = sslspeech.forward_backward(emissions, torch.tensor([20]), graph)
    loss = torch.nn.functional.ctc_loss(
        emissions.transpose(0, 1), torch.tensor([[1, 3, 3, 2]]), (20,), (4,), reduction="sum"
    )
    assert -total.item() == pytest.approx(loss.item(), abs=1e-4)
    with pytest.raises(InputError, match="vector of 2"):
        HmmGraph.from_k2(k2.ctc_graph([[1], [2]]))


@pytest.mark.parametrize("phones", [None, [2, 0, 1]])
def test_a_graph_scores_the_same_in_k2_and_back(phones):
    hmm, lengths = sslspeech.HMM.random(3, 2, seed=0), torch.tensor([25])
    emissions = torch.randn(1, 25, hmm.states, generator=torch.Generator().manual_seed(1))
    graph, transitions = hmm.graph(phones), hmm.log_transitions()
    ours = sslspeech.forward_backward(emissions, lengths, graph, transitions)[0].item()
    fsa = graph.to_k2(transitions)
    assert k2_total(fsa, emissions) == pytest.approx(ours, abs=1e-3)
    again = sslspeech.forward_backward(emissions, lengths, HmmGraph.from_k2(fsa))[0]
    assert again.item() == pytest.approx(ours, abs=1e-3)


@pytest.mark.parametrize("phones", [None, [2, 0, 1]])
def test_posteriors_and_their_gradient_are_k2s(phones):
    """Those are the first and the second derivative of the log-likelihood."""
    graph = sslspeech.HMM.random(3, 2, seed=0).graph(phones)
    emissions, values = torch.randn(2, 1, 25, 9, generator=torch.Generator().manual_seed(2))
    emissions.requires_grad_()
    ours = sslspeech.forward_backward(emissions, torch.tensor([25]), graph)[1]

    graphs = k2.arc_sort(k2.create_fsa_vec([graph.to_k2()]))
    dense = k2.DenseFsaVec(emissions, torch.tensor([[0, 0, 25]], dtype=torch.int32))
    lattice = k2.intersect_dense(graphs, dense, 1e4, frame_idx_name="frames")
    spoken = lattice.labels >= 0
    cells = lattice.frames[spoken].long(), lattice.labels[spoken].long()
    of_arcs = lattice.get_arc_post(True, True)[spoken].exp().float()
    theirs = torch.zeros(25, 9).index_put(cells, of_arcs, accumulate=True)[None]

    torch.testing.assert_close(ours, theirs, atol=1e-4, rtol=0)
    gradients = [torch.autograd.grad((x * values).sum(), emissions)[0] for x in (ours, theirs)]
    assert gradients[0].abs().max() > 0.1
    torch.testing.assert_close(*gradients, atol=1e-4, rtol=0)


def test_a_lattice_keeps_its_paths_scores_and_times():
    arcs = np.array([[0, 1, 2], [0, 1, 3], [1, 2, 1], [1, 2, 3], [2, 3, -1]], np.int32).T
    acoustic, lm = np.array([-9.0, -7, -3, -4, 0]), np.array([-1.0, -2, 0, -0.5, -0.1])
    times = np.array([0, 0.5, 0.75, 0.75])
    lattice = Lattice(["<eps>", "<sil>", "a", "b"], *arcs, acoustic, lm, times, 4.0, 0.5)
    fsas = k2.create_fsa_vec([lattice.to_k2()])
    assert fsas.get_tot_scores(True, True).item() == pytest.approx(lattice.total(), abs=1e-5)
    best = Lattice.from_k2(k2.shortest_path(fsas, True), lattice.symbols)
    assert [word[:3] for word in best.best_path()] == [word[:3] for word in lattice.best_path()]
    again = Lattice.from_k2(fsas[0], lattice.symbols)
    np.testing.assert_allclose(again.posteriors(), lattice.posteriors(), atol=1e-5)


def test_label_one_of_another_tools_lattice_is_a_word():
    fsa = k2.Fsa.from_str("0 1 1 -0.1\n0 1 2 -2\n1 2 0 0\n2 3 -1 0\n3")
    assert Lattice.from_k2(fsa, ["<eps>", "yes", "no"]).words() == ["yes"]
