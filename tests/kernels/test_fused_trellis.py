"""Forward-backward and Viterbi in Triton, against the tensor form and against brute force."""

from unittest.mock import patch

import numpy as np
import pytest
import torch
from enumeration import frame_paths, random_fsa
from scipy.special import logsumexp

from sslspeech import HMM
from sslspeech.fsa import trellis
from sslspeech.fsa.graphs.arcs import Fsa
from sslspeech.fsa.trellis import tensor_form, triton_form
from sslspeech.runtime.triton_kernel import Kernel


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0))


def chain(length):
    """Only an utterance of at least `length` frames gets through it."""
    rows = [(s, s + 1, s % 3) for s in range(length)] + [(length, length, 0)]
    arrays = np.array([*rows, (length, length + 1, -1)], np.int32).T.copy()
    return Fsa(length + 2, *arrays, np.linspace(-1, 0, length + 2))


def barred():
    scores = noise(2, 6, 3)
    scores[0, :, 1] = scores[1, 3] = -np.inf
    return [random_fsa(1, 6, 30)] * 2, scores, [6, 6]


CASES = {
    "ragged lengths": ([random_fsa(x, 5, 14) for x in range(4)], noise(4, 9, 3), [9, 1, 0, 4]),
    "more states and columns than a block": (
        [random_fsa(0, 300, 2500, 270), random_fsa(1)],
        noise(2, 6, 270),
        [6, 5],
    ),
    "many arcs to a state and a column": ([random_fsa(0, 3, 70, 2)], noise(1, 4, 2), [4]),
    "no path": ([chain(5), chain(5), chain(2)], noise(3, 5, 3), [4, 5, 1]),
    "impossible columns and frames": barred(),
    "extreme scores": ([random_fsa(1, 12, 25, 5)], 1e5 * (noise(1, 40, 5) - 50), [40]),
    "float64, not contiguous": ([random_fsa(2, 5, 14)] * 2, noise(2, 3, 5).double().mT, [5, 3]),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("name", ["forward_backward", "viterbi"])
def test_a_kernel_equals_the_tensor_form(name, case, device):
    graphs, scores, lengths = CASES[case]
    totals, rest = getattr(tensor_form, name)(graphs, scores, torch.tensor(lengths))
    found = getattr(triton_form, name)(graphs, scores.to(device), torch.tensor(lengths))
    assert totals.isfinite().any()
    rounding = 4 * torch.finfo(scores.dtype).eps
    torch.testing.assert_close(found[0].cpu(), totals, rtol=rounding, atol=10 * rounding)
    if name == "viterbi":  # Of two ways round a loop that tie, each form may take either.
        rest, found = (path.cpu().sort(1).values for path in (rest, found[1]))
        assert found.equal(rest)
    else:
        torch.testing.assert_close(found[1].cpu(), rest, rtol=0, atol=3e-6)


@pytest.mark.parametrize("shared", [False, True])
def test_dividing_a_graphs_states_among_programs_changes_nothing(shared, device, monkeypatch):
    graphs = [random_fsa(0, 300, 1200, 20), random_fsa(1)]
    graphs, lengths = graphs[:1] * 2 if shared else graphs, torch.tensor([4, 2])
    whole = triton_form.forward_backward(graphs, noise(2, 4, 20).to(device), lengths)
    monkeypatch.setattr(triton_form, "TILES_WORTH_A_LAUNCH", 1)
    with patch.object(Kernel, "__call__", side_effect=Kernel.__call__, autospec=True) as launch:
        divided = triton_form.forward_backward(graphs, noise(2, 4, 20).to(device), lengths)
    assert [call.args[1] for call in launch.call_args_list[:-1]] == [(2, 2, 3)] * 4
    assert whole[0][0].isfinite()
    torch.testing.assert_close(divided, whole, rtol=0, atol=0)


def test_float32_holds_over_a_long_forced_alignment(device):
    """The scores are a Gaussian's, so the total is far beyond what float32 could sum."""
    graph = HMM.random(phones=12, dimension=1, seed=0).graph(range(12)).fsa
    scores, lengths = 8 * noise(1, 400, 72) - 90, torch.tensor([400])
    expected = tensor_form.forward_backward([graph], scores.double(), lengths)
    totals, occupancy = triton_form.forward_backward([graph], scores.to(device), lengths)
    torch.testing.assert_close(totals.cpu(), expected[0], rtol=0, atol=2e-3)
    torch.testing.assert_close(occupancy.cpu().double(), expected[1], rtol=0, atol=2e-4)


def test_the_kernels_equal_enumeration(device):
    graphs, scores = [random_fsa(seed, arcs=8) for seed in range(8)], 2 * noise(8, 4, 3).double()
    arguments = graphs, scores.to(device), torch.full((8,), 4)
    totals, occupancy = (x.cpu() for x in triton_form.forward_backward(*arguments))
    bests, best_paths = (x.cpu() for x in triton_form.viterbi(*arguments))
    for b, fsa in enumerate(graphs):
        paths, expected = frame_paths(fsa, scores[b].numpy()), np.zeros((4, 3))
        total = logsumexp([score for score, _ in paths]) if paths else -np.inf
        for score, path in paths:
            expected[range(4), fsa.labels[list(path[:-1])]] += np.exp(score - total)
        assert totals[b].item() == pytest.approx(total)
        np.testing.assert_allclose(occupancy[b], expected, atol=1e-12)
        best, path = max(paths, default=(-np.inf, (0,) * 5))
        assert bests[b].item() == pytest.approx(best)
        assert tuple(best_paths[b].tolist()) == path[:-1]


def test_gradients_equal_finite_differences(device, monkeypatch):
    monkeypatch.setattr(trellis, "forward_backward", triton_form.forward_backward)
    graphs, lengths = [random_fsa(seed, arcs=14) for seed in (3, 4)], torch.tensor([3, 2])
    scores = noise(2, 3, 3).double().to(device).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda x: trellis.log_likelihood(graphs, x, lengths), scores, fast_mode=True
    )


def test_lengths_beyond_the_scores_read_nothing_beyond_them(device):
    graphs, scores = [chain(2)], noise(1, 3, 3).to(device)
    for kernel in (triton_form.forward_backward, triton_form.viterbi):
        whole, beyond = (kernel(graphs, scores, torch.tensor([x])) for x in (3, 9))
        torch.testing.assert_close(beyond, whole)
