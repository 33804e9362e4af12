"""Each transform raises the likelihood, and recovers one that was planted."""

import numpy as np
import pytest
import torch
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from sslspeech.estimation import discriminants, transforms
from sslspeech.estimation.hmm_statistics import HmmAccumulator
from sslspeech.features.projection import apply_affine
from sslspeech.fsa.graphs.context import ContextTree
from sslspeech.models.gaussians import Gaussians
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.models.mixtures import TiedMixtures
from sslspeech.models.posterior_sharing import Posteriors

CLASSES, SIZE, COUNT = 12, 3, 30_000
LABELS = torch.arange(COUNT) % CLASSES
PLANTED = torch.tensor(
    [[1.2, 0.3, 0.0, 0.5], [-0.2, 0.8, 0.3, -1.0], [0.1, -0.4, 1.1, 0.2]]
).double()


@pytest.fixture
def world():
    """A model, and frames drawn from it."""
    generator = torch.Generator().manual_seed(0)
    gaussians = Gaussians(CLASSES, SIZE)
    gaussians.standard_means.data.normal_(0, 2, generator=generator)
    gaussians.log_factors.data.normal_(0, 0.5, generator=generator)
    tree = ContextTree.independent(np.ones(CLASSES, int))
    noise = torch.randn(COUNT, SIZE, generator=generator)
    frames = (gaussians.standard_means[LABELS] + gaussians.factors()[LABELS] * noise).detach()
    return HMM(tree, TiedMixtures(gaussians, [1] * CLASSES, np.arange(CLASSES))), frames


def gathered(hmm, frames):
    accumulator, frames = HmmAccumulator(HmmScorer(hmm)), frames.float()[None]
    natural_sums = accumulator.add(
        frames, Posteriors(torch.arange(COUNT), 2 * LABELS, torch.ones(COUNT)), True
    )
    return accumulator.statistics().gaussians, transforms.frame_statistics(
        frames, natural_sums, torch.tensor([COUNT]).double()
    )


def undo(frames, affine):
    return (frames - affine[:, -1]) @ torch.linalg.inv(affine[:, :-1]).T


def test_fmllr(world):
    hmm, frames = world
    decoded = undo(frames, PLANTED)
    rows, found, values = gathered(hmm, decoded)[1], transforms.identity(SIZE, frames)[None], []
    for _ in range(12):
        likelihood = gathered(hmm, apply_affine(found[0], decoded))[0].log_likelihood / COUNT
        values.append((likelihood + torch.logdet(found[0, :, :-1])).item())
        found = transforms.maximize_rows(rows, found, sweeps=1)
    assert min(np.diff(values)) > -1e-4
    assert values[-1] > values[0] + 1
    torch.testing.assert_close(found[0], PLANTED, atol=0.02, rtol=0)


def test_the_prior_alone_prefers_no_transform(world):
    prior = transforms.model_statistics(world[0].mixtures.gaussians, torch.ones(CLASSES).double())
    torch.testing.assert_close(
        transforms.maximize_rows(prior, PLANTED[None], 200)[0],
        transforms.identity(SIZE, PLANTED),
        atol=1e-4,
        rtol=0,
    )


def test_mllr(world):
    hmm, frames = world
    gaussians, classes = hmm.mixtures.gaussians, torch.arange(CLASSES) // 6
    moved = torch.where(
        classes[:, None] == 0,
        apply_affine(PLANTED, gaussians.standard_means),
        gaussians.standard_means + 1,
    ).detach()
    decoded = frames + (moved - gaussians.standard_means.detach())[LABELS]
    before = gathered(hmm, decoded)[0]
    gaussians.standard_means.data.copy_(transforms.mllr_means(gaussians, before, classes, 10))
    torch.testing.assert_close(gaussians.standard_means.data, moved, atol=0.1, rtol=0)
    assert gathered(hmm, decoded)[0].log_likelihood > before.log_likelihood + COUNT


def test_mllt(world):
    hmm, frames = world
    mixing, gaussians, values = PLANTED * torch.tensor([1, 1, 1, 0]), hmm.mixtures.gaussians, []
    decoded, total = undo(frames, mixing), torch.eye(SIZE).double()
    for _ in range(8):
        by_class = decoded.view(-1, CLASSES, SIZE)
        gaussians.assign(by_class.mean(0), by_class.var(0, correction=0))
        statistics, rows = gathered(hmm, decoded)
        values.append((statistics.log_likelihood / COUNT + torch.logdet(total)).item())
        rotation = transforms.mllt(gaussians, statistics, rows)
        decoded, total = apply_affine(rotation, decoded), rotation[:, :-1] @ total
    assert min(np.diff(values)) > -1e-4
    assert torch.cosine_similarity(total, mixing[:, :-1]).min() > 0.999


def moments_of(frames, per_class):
    moments = discriminants.ClassMoments(CLASSES, frames.shape[1], per_class, torch.device("cpu"))
    for part, labels in zip(frames.split(7001), LABELS.split(7001), strict=True):
        moments.add(part, labels, torch.ones(len(part)))
    return moments


def test_lda_equals_scikit_learns(world):
    frames = undo(world[1], PLANTED)
    peer = LinearDiscriminantAnalysis(n_components=2).fit(frames, LABELS).transform(frames)
    ours = apply_affine(discriminants.lda(moments_of(frames, False), 2), frames)
    np.testing.assert_allclose(ours.abs(), abs(peer), atol=5e-3)


def test_hlda_finds_the_direction_in_which_only_variances_differ():
    frames = torch.randn(COUNT, SIZE, generator=torch.Generator().manual_seed(0)).double()
    frames[:, 0] += LABELS
    frames[:, 1] *= 1 + LABELS % 3
    frames[:, 2] += 0.03 * (LABELS % 2)  # Enough to draw LDA.
    moments = moments_of(undo(frames, PLANTED), True)
    shares = {}
    for estimate in (discriminants.lda, discriminants.hlda):
        directions = estimate(moments, 2)[:, :-1] @ torch.linalg.inv(PLANTED[:, :-1])
        shares[estimate] = (directions[:, 2].abs() / directions.norm(dim=1)).max()
    assert shares[discriminants.hlda] < 0.05 < shares[discriminants.lda]
