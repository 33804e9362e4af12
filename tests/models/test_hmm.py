"""The HMM module, its statistics, and the trees that tie its states."""

import numpy as np
import pytest
import torch
from builders import random_bank
from enumeration import random_tree
from hmmlearn.hmm import GaussianHMM
from scipy.special import logsumexp
from scipy.stats import norm
from test_fake_cuda import to_fake_cuda
from torch._subclasses.fake_tensor import FakeTensorMode

import sslspeech
from sslspeech.data.lexicon import Lexicon
from sslspeech.estimation import trees
from sslspeech.estimation.hmm_statistics import HmmAccumulator, mix_up, reestimate
from sslspeech.fsa import trellis
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.fsa.graphs.expansion import expand
from sslspeech.fsa.graphs.phone_graph import Lang, PhoneGraph
from sslspeech.models import posterior_sharing
from sslspeech.models.gaussians import Gaussians
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.models.mixtures import TiedMixtures
from sslspeech.models.posterior_sharing import Posteriors
from sslspeech.runtime import fused

PHONES = ["<sil>", "<noise>", "x", "y"]
LENGTHS = torch.tensor([70, 25])
FRAMES = torch.randn(2, 70, 4, generator=torch.Generator().manual_seed(0))


@pytest.fixture(params=[1, 3], ids=["untied", "shared codebooks"])
def hmm(request):
    tree = random_tree(0, 3, [1, 1, 3, 5])
    codebooks = np.arange(tree.pdfs) // request.param
    sizes = [1 + index % 3 for index in range(codebooks[-1] + 1)]
    model = HMM(tree, TiedMixtures(random_bank("diag", sizes).gaussians, sizes, codebooks))
    for parameter in (model.stay_logits, model.mixtures.weight_logits):
        parameter.data.normal_(generator=torch.Generator().manual_seed(1))
    return model


def graphs_for(hmm):
    lang = Lang(Lexicon.of_phones(PHONES), PHONES)
    return [expand(lang.transcript_graph(words), hmm.tree) for words in ("xyx", "y")]


def one_pass(hmm, frames=FRAMES):
    model, graphs = HmmScorer(hmm), graphs_for(hmm)
    scores = model.label_scores(frames, LENGTHS, graphs)
    totals, occupancy = trellis.forward_backward([g.fsa for g in graphs], scores, LENGTHS)
    accumulator = HmmAccumulator(model)
    accumulator.add(frames, Posteriors.of_occupancy(occupancy, graphs))
    return totals.sum().item(), accumulator.statistics()


@pytest.mark.parametrize("spread", [1, 30])
def test_mixtures_equal_scipy_in_both_forms(hmm, spread, device):
    mixtures, gaussians, frames = hmm.mixtures, hmm.mixtures.gaussians, spread * FRAMES
    means, deviations = (
        x.detach() * gaussians.scale for x in (gaussians.standard_means, gaussians.factors())
    )
    densities = norm(means + gaussians.center, deviations).logpdf(frames[0, :, None]).sum(2)
    weighted = densities[:, mixtures.members] + mixtures.log_weights().detach().numpy()
    expected = np.stack(
        [logsumexp(weighted[:, mixtures.owners == p], 1) for p in range(mixtures.pdfs)], 1
    )
    hmm.to(device)
    for found in (
        mixtures(frames[0].to(device)),
        HmmScorer(hmm).emissions(frames.to(device), LENGTHS)[0],
    ):
        np.testing.assert_allclose(found.detach().cpu(), expected, rtol=1e-5, atol=1e-4)


def test_the_log_likelihood_has_correct_gradients(hmm):
    names, parameters = zip(*hmm.named_parameters(), strict=True)
    lengths, graphs = torch.tensor([14, 7]), graphs_for(hmm)

    def total(frames, *values):
        return torch.func.functional_call(
            hmm, dict(zip(names, values, strict=True)), (frames, lengths, graphs)
        )

    assert torch.autograd.gradcheck(
        total, (FRAMES[:, :14].double().requires_grad_(), *parameters), fast_mode=True
    )


def test_statistics_are_the_gradient(hmm):
    total, statistics = one_pass(hmm)
    differentiable = hmm(FRAMES.double(), LENGTHS, graphs_for(hmm)).sum()
    differentiable.backward()
    assert total == pytest.approx(differentiable.item(), rel=1e-5)
    mixtures, gaussians = hmm.mixtures, hmm.mixtures.gaussians
    auxiliary = statistics.gaussians.expected_log_density(gaussians)
    auxiliary += (statistics.weights * mixtures.log_weights()).sum() + (
        statistics.transitions * hmm.log_transitions()
    ).sum()
    for parameter, gradient in zip(
        hmm.parameters(), torch.autograd.grad(auxiliary, list(hmm.parameters())), strict=True
    ):
        torch.testing.assert_close(gradient, parameter.grad, atol=5e-3, rtol=1e-3)


def test_the_two_forms_of_accumulation_agree(hmm, device):
    generator = torch.Generator().manual_seed(0)
    rows, labels = (
        torch.randint(n, (500,), generator=generator) for n in (140, 2 * hmm.mixtures.pdfs)
    )
    posteriors, model = (
        Posteriors(rows, labels, torch.rand(500, generator=generator)),
        HmmScorer(hmm),
    )
    expanded = model.scorer.expand(FRAMES.flatten(0, 1))
    compiled = posterior_sharing.compiled_gaussian_posteriors(model, expanded, posteriors, True)
    tensor = posterior_sharing.tensor_gaussian_posteriors(
        HmmScorer(hmm.to(device)), expanded.to(device), posteriors.to(device), True
    )
    torch.testing.assert_close(
        tuple(compiled), tuple(tensor), atol=1e-3, rtol=1e-4, check_device=False
    )


def test_a_baum_welch_step_equals_hmmlearns():
    random = np.random.default_rng(0)
    bigram, stay = random.dirichlet(np.ones(3), 4), 0.6
    peer = GaussianHMM(3, "diag", n_iter=1, init_params="", params="mc", covars_prior=0)
    peer.startprob_, peer.transmat_ = bigram[0], stay * np.eye(3) + (1 - stay) * bigram[1:]
    peer.means_, peer.covars_ = random.normal(size=(3, 4)), np.ones((3, 4))
    hmm = HMM(
        ContextTree.independent(np.ones(3, int)),
        TiedMixtures(Gaussians(3, 4), [1] * 3, np.arange(3)),
    )
    hmm.mixtures.gaussians.standard_means.data.copy_(torch.tensor(peer.means_))
    hmm.stay_logits.data.fill_(np.log(stay / (1 - stay)))
    before, phone = np.indices((4, 3)).reshape(2, -1)
    arcs = np.stack([before, phone + 1, 4 * phone, phone + 2, phone], 1)
    graphs = [
        expand(
            PhoneGraph(arcs, np.stack([np.log(bigram).ravel(), 0 * phone], 1), np.zeros(4)),
            hmm.tree,
        )
    ]

    model, frames, lengths = HmmScorer(hmm), FRAMES[:1], LENGTHS[:1]
    total, occupancy = trellis.forward_backward(
        [graphs[0].fsa], model.label_scores(frames, lengths, graphs), lengths
    )
    # Here the last state is left too, which hmmlearn does not pay for.
    assert total.item() == pytest.approx(peer.score(frames[0].numpy()) + np.log(1 - stay), rel=1e-5)
    accumulator = HmmAccumulator(model)
    accumulator.add(frames, Posteriors.of_occupancy(occupancy, graphs))
    estimate, peer = reestimate(hmm, accumulator.statistics()), peer.fit(frames[0].numpy())
    np.testing.assert_allclose(estimate.means, peer.means_, atol=1e-3)
    np.testing.assert_allclose(estimate.covariances, peer.covars_.diagonal(0, 1, 2), atol=1e-3)


def test_training_climbs_and_unvisited_states_stay_finite(hmm):
    totals = []
    for _ in range(5):
        total, statistics = one_pass(hmm)
        reestimate(hmm, statistics)
        totals.append(total)
    assert (statistics.transitions.sum(1) == 0).any()
    assert min(np.diff(totals)) > 0
    assert all(parameter.isfinite().all() for parameter in hmm.parameters())


def test_splitting_keeps_each_mixtures_mean(hmm):
    def centers():
        mixtures = hmm.mixtures
        weighted = (
            mixtures.log_weights().exp()[:, None]
            * mixtures.gaussians.standard_means[mixtures.members]
        )
        return torch.zeros(mixtures.pdfs, 4).double().index_add(0, mixtures.owners, weighted)

    before, count = centers(), hmm.mixtures.gaussians.count
    mix_up(hmm, 1000 + torch.arange(count).double(), 10 * count, torch.Generator())
    assert hmm.mixtures.gaussians.count == 2 * count
    torch.testing.assert_close(centers(), before)


@pytest.mark.skipif(not torch.backends.cuda.is_built(), reason="needs a CUDA build")
def test_a_pass_runs_on_fake_cuda_tensors(hmm, monkeypatch):
    monkeypatch.setenv(fused.SWITCH, "0")  # Fake tensors have no memory for a kernel to read.
    graphs, lengths = graphs_for(hmm), torch.tensor([6, 4])
    with FakeTensorMode(allow_non_fake_inputs=True):
        to_fake_cuda(hmm)
        frames, model = torch.empty(2, 6, 4, device="cuda"), HmmScorer(hmm)
        scores, fsas = model.label_scores(frames, lengths, graphs), [graph.fsa for graph in graphs]
        index, accumulator = torch.empty(9, dtype=torch.long, device="cuda"), HmmAccumulator(model)
        results = [
            *trellis.forward_backward(fsas, scores, lengths),
            *trellis.viterbi(fsas, scores, lengths),
            accumulator.add(
                frames, Posteriors(index, index, index.float()), with_natural_sums=True
            ),
            reestimate(hmm, accumulator.statistics()).means,
        ]
    assert {tensor.device.type for tensor in results} == {"cuda"}


@pytest.mark.parametrize(("width", "slot"), [(3, 0), (3, 2), (5, 4)])
def test_a_tree_finds_a_planted_class_of_contexts(width, slot):
    """Phones 2 and 3 sound alike, as do 4 and 5; phone 6 changes near one of the first two."""
    random = np.random.default_rng(0)
    windows = random.integers(2, 7, (3000, width))
    centre, near = windows[:, width // 2], np.isin(windows[:, slot], (2, 3))
    frames = random.normal(size=(3000, 2)) + np.stack(
        [4 * (centre // 2), 5 * near * (centre == 6)], 1
    )
    contexts = np.column_stack([windows, np.zeros((3000, 2), int)])
    statistics = trees.ContextStatistics(
        contexts, np.column_stack([np.ones(3000), frames, frames**2])
    )
    sizes = np.ones(7, int)
    questions = trees.cluster_questions(statistics, sizes)
    tree, moments, clusters = trees.grow_tree(statistics, sizes, questions, leaves=8, clusters=7)

    pdfs = tree.lookup(contexts[:, :-1].copy())[:, 0]
    assert (
        len(set(zip(pdfs[centre == 6], near[centre == 6], strict=True)))
        == len(set(pdfs[centre == 6]))
        == 2
    )
    assert moments[:, 0].tolist() == np.bincount(pdfs, minlength=8).tolist()
    assert clusters.tolist() == tree.phone_of_pdfs.tolist() == [0, 1, 2, 3, 4, 5, 6, 6]


def test_the_public_module_learns_planted_phones_by_gradient():
    said, lengths = torch.tensor([[0, 1, 2], [2, 0, 0]]), torch.tensor([30, 20])
    truth = said.repeat_interleave(10, 1)
    frames = 4 * torch.eye(3)[truth] + FRAMES[:, :30, :3] / 4
    hmm = sslspeech.HMM.random(phones=3, dimension=3, states=1, seed=0)
    hmm.mixtures.gaussians.standard_means.data.zero_()
    graphs, optimizer = (
        [hmm.graph([0, 1, 2]), hmm.graph([2, 0])],
        torch.optim.Adam(hmm.parameters(), 0.1),
    )
    for _ in range(60):
        optimizer.zero_grad()
        (-hmm(frames, lengths, graphs).sum()).backward()
        optimizer.step()
    truth[1, 20:] = -1
    assert hmm.align(frames, lengths, [hmm.graph()] * 2).tolist() == truth.tolist()
    assert hmm.align(frames[:1, :2], torch.tensor([2]), graphs[:1]).tolist() == [[-1, -1]]
    with pytest.raises(sslspeech.InputError, match="0 to 2"):
        hmm.graph([3])
