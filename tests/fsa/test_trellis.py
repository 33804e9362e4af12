import numpy as np
import pytest
import torch
from enumeration import frame_paths, random_fsa
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp

from sslspeech.fsa import trellis
from sslspeech.fsa.engines.interface import Beams
from sslspeech.fsa.graphs.arcs import Fsa
from sslspeech.fsa.trellis import tensor_form

FORMS = pytest.mark.parametrize("form", [trellis, tensor_form], ids=["compiled", "tensor"])
LENGTHS = torch.tensor([4, 1, 3])


def batch(seed, arcs):
    graphs = [random_fsa(3 * seed + b, arcs=arcs) for b in range(3)]
    return graphs, 2 * torch.randn(3, 4, 3, generator=torch.Generator().manual_seed(seed)).double()


@FORMS
@given(
    seed=st.integers(0, 999), arcs=st.sampled_from([5, 14])
)  # Sparse and dense take other kernels.
def test_forward_backward_equals_enumeration(form, seed, arcs):
    graphs, scores = batch(seed, arcs)
    totals, occupancy = form.forward_backward(graphs, scores, LENGTHS)
    for b, fsa in enumerate(graphs):
        paths, expected = frame_paths(fsa, scores[b, : LENGTHS[b]].numpy()), np.zeros((4, 3))
        total = logsumexp([score for score, _ in paths]) if paths else -np.inf
        for score, path in paths:
            expected[range(len(path) - 1), fsa.labels[list(path[:-1])]] += np.exp(score - total)
        assert totals[b].item() == pytest.approx(total)
        np.testing.assert_allclose(occupancy[b], expected, atol=1e-9)


@FORMS
@given(seed=st.integers(0, 999))
def test_viterbi_equals_enumeration(form, seed):
    graphs, scores = batch(seed, 8)
    totals, found = form.viterbi(graphs, scores, LENGTHS)
    for b, fsa in enumerate(graphs):
        paths = frame_paths(fsa, scores[b, : LENGTHS[b]].numpy())
        assert totals[b].item() == pytest.approx(max(paths)[0] if paths else -np.inf)
        best = [path[:-1] for score, path in paths if score > max(paths)[0] - 1e-9]
        assert not paths or tuple(found[b, : LENGTHS[b]].tolist()) in best


@pytest.mark.parametrize("spread", [1, 300, 1e5])
@pytest.mark.parametrize("arcs", [25, 90])
def test_the_two_forms_agree_on_long_utterances_with_extreme_scores(spread, arcs, device):
    graphs, lengths = [random_fsa(seed, 12, arcs, 5) for seed in (1, 2)], torch.tensor([2000, 1500])
    scores = spread * (torch.randn(2, 2000, 5, generator=torch.Generator().manual_seed(0)) - 50)
    totals, occupancy = trellis.forward_backward(graphs, scores, lengths)
    others = tensor_form.forward_backward(graphs, scores.to(device), lengths)
    assert totals.isfinite().all()
    torch.testing.assert_close(totals, others[0].cpu(), rtol=1e-10, atol=0)
    torch.testing.assert_close(occupancy, others[1].cpu(), rtol=0, atol=1e-3)
    best = (
        form.viterbi(graphs, x, lengths)[0].cpu()
        for form, x in ((trellis, scores), (tensor_form, scores.to(device)))
    )
    torch.testing.assert_close(*best, rtol=1e-10, atol=0)


def test_gradients_equal_finite_differences():
    graphs, scores = batch(1, 14)
    assert torch.autograd.gradcheck(
        lambda x: trellis.log_likelihood(graphs, x, LENGTHS), scores.requires_grad_()
    )


def dead_end():
    """Column 0 leads only to a state that loops and never ends; column 1 leads to the end."""
    rows = np.array([(0, 1, 0), (0, 2, 1), (1, 1, 0), (2, 2, 1), (2, 3, -1)], np.int32)
    return (
        Fsa(4, *rows.T.copy(), np.zeros(5)),
        torch.tensor([[[0.0, -100.0]] * 3]),
        torch.tensor([3]),
    )


@pytest.mark.parametrize("kernel", [trellis.viterbi, trellis.forward_backward])
def test_an_alignment_that_fails_is_retried_with_a_wider_beam(kernel):
    fsa, scores, lengths = dead_end()
    assert kernel([fsa], scores, lengths, 1.0)[0].item() == pytest.approx(-300)


def test_a_search_that_reaches_no_end_is_partial(engine):
    engine = type(engine)()
    fsa, scores, lengths = dead_end()
    (links,) = engine.search(fsa, scores, lengths, Beams(5.0, 5.0, 2))
    assert links.arcs.tolist() in (
        [0, 2, 2, -1],
        [1, 3, 3, 4],
    )  # k2 keeps a least number of states.
    (links,) = engine.search(
        fsa, scores.index_fill(2, torch.tensor([1]), -np.inf), lengths, Beams()
    )
    assert links.arcs.tolist() == [0, 2, 2, -1]


@given(seed=st.integers(0, 999), beam=st.sampled_from([0.5, 3.0, 100.0]))
def test_a_search_keeps_exactly_the_arcs_near_the_best_path(engine, seed, beam):
    fsa, scores = random_fsa(seed), batch(seed, 0)[1].float()
    engine, pathless = type(engine)(), 0
    for b, links in enumerate(engine.search(fsa, scores, LENGTHS, Beams(1000.0, beam, 1000))):
        paths = frame_paths(fsa, scores[b, : LENGTHS[b]].numpy())
        pathless += not paths
        if paths:
            near = {
                step
                for score, path in paths
                if score >= max(paths)[0] - beam
                for step in enumerate(path)
            }
            assert set(zip(links.frames.tolist(), links.arcs.tolist(), strict=True)) == near
            assert (links.sources < links.targets).all()
    assert engine.fallbacks <= pathless
