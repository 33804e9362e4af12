from copy import deepcopy

import numpy as np
import pytest
import torch
from builders import assert_same_bank, blobs, moments, random_bank, training_set
from hypothesis import given
from hypothesis import strategies as st
from sklearn.mixture import GaussianMixture

from sslspeech import InputError
from sslspeech.estimation import updates
from sslspeech.estimation.accumulation import accumulate
from sslspeech.estimation.ascent import measure
from sslspeech.estimation.objectives import Objective
from sslspeech.estimation.statistics import Statistics

KINDS = st.sampled_from(["diag", "full", "tied", "tied_diag"])
DISCRIMINATIVE = [
    Objective("mmi"),
    Objective("i_smoothing", tau=20),
    Objective("h_criterion", h=0.7),
    Objective("hybrid", alpha=0.3),
    Objective("hybrid", alpha=0.1, tau=5, unlabeled_weights=True, transductive=True),
]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["diag", "full", "tied"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-9), (torch.float32, 1e-4)])
def test_an_em_step_equals_scikit_learns(kind, dtype, tolerance):
    bank, features = random_bank(kind, components=(4,)), blobs(2000).features
    means, covariances = moments(bank)
    as_sklearn = {
        "diag": lambda c: c.diagonal(0, 1, 2),
        "full": lambda c: c,
        "tied": lambda c: c[0],
    }
    peer = GaussianMixture(
        4,
        covariance_type=kind,
        max_iter=1,
        reg_covar=0,
        weights_init=bank.log_weights().exp().detach().numpy(),
        means_init=means,
        precisions_init=as_sklearn[kind](np.linalg.inv(covariances)),
    ).fit(features.numpy())

    accumulators = accumulate(bank, features.to(dtype), torch.zeros(2000, dtype=torch.long))
    Objective("mle").update(bank, accumulators)
    means, covariances = moments(bank)
    assert accumulators.numerator.log_likelihood / 2000 == pytest.approx(
        peer.lower_bound_, tolerance
    )
    np.testing.assert_allclose(means, peer.means_, atol=tolerance)
    np.testing.assert_allclose(as_sklearn[kind](covariances), peer.covariances_, atol=tolerance)
    np.testing.assert_allclose(bank.log_weights().exp().detach(), peer.weights_, atol=tolerance)


def value(objective, bank, data, smoothing):
    """The objective through autograd, independently of the statistics."""
    sources = data.sources(objective.transductive)
    fit = sum(objective.of_rows(bank(rows), labels) for rows, labels in sources)
    return fit + objective.log_prior(bank.gaussians, smoothing)


@given(
    kind=KINDS,
    seed=st.integers(0, 99),
    alpha=st.sampled_from([0, 0.1, 1, 10]),
    limits=st.sampled_from([{}, {"shrinkage": 10}, {"variance_floor": 0.3}, {"rank": 1}]),
    labeled=st.sampled_from([9, 150]),
)
def test_generative_em_never_lowers_its_objective(kind, seed, alpha, limits, labeled):
    kind = "tied" if "rank" in limits and "tied" not in kind else kind
    bank, data = random_bank(kind, seed=seed, **limits), training_set(labeled, seed=seed)
    objective, values = Objective("generative", alpha), []
    for _ in range(8):  # Raw updates: nothing here would undo a fall.
        objective.update(bank, measure(bank, objective, data))
        values.append(value(objective, bank, data, Statistics.zeros(bank.gaussians)).item())
    assert min(np.diff(values)) > -1e-7


@pytest.mark.parametrize("objective", DISCRIMINATIVE, ids=Objective.describe)
@pytest.mark.parametrize("shrinkage", [0, 15])
def test_the_ebw_step_goes_up_the_autograd_gradient(covariance, objective, shrinkage):
    bank, data = random_bank(covariance, shrinkage=shrinkage), training_set()
    accumulators = measure(bank, objective, data)
    smoothing = objective.smoothing(bank.gaussians, accumulators.numerator)
    before = value(objective, bank, data, smoothing)
    before.backward()
    statistics = objective.combine(accumulators) + smoothing
    prior = objective.log_prior(bank.gaussians, smoothing)
    assert (statistics.log_likelihood + prior).item() == pytest.approx(before.item())

    stepped = deepcopy(bank)
    objective.update(stepped, accumulators)
    for old, new in zip(bank.gaussians.parameters(), stepped.gaussians.parameters(), strict=True):
        assert (old.grad * (new - old)).sum() > 0
    assert value(objective, stepped, data, smoothing) > before

    # Each mean moves exactly along its covariance times its gradient.
    gaussians = bank.gaussians
    natural = gaussians.covariance.multiply(gaussians.covariances(), gaussians.standard_means.grad)
    cosines = torch.cosine_similarity(
        natural, stepped.gaussians.standard_means - gaussians.standard_means
    )
    assert cosines.min() > 1 - 1e-9


def test_ebw_equals_the_papers_equations():
    bank, data, alpha = random_bank("diag"), training_set(), 0.2
    objective = Objective("hybrid", alpha)
    found = measure(bank, objective, data)
    mu, var = (
        bank.gaussians.standard_means.detach().numpy().copy(),
        bank.gaussians.covariances().detach().numpy(),
    )
    weights = bank.log_weights().exp().detach().numpy()
    num, den, free = ([t.numpy() for t in s.tensors()] for s in list(vars(found).values())[:3])
    gamma, x, s = (n - d + alpha * u for n, d, u in zip(num[:3], den, free, strict=False))
    objective.update(bank, found)

    for g in range(len(mu)):
        roots = [
            np.roots([v, s_ + gamma[g] * (v + m * m) - 2 * x_ * m, s_ * gamma[g] - x_ * x_]).max()
            for m, v, x_, s_ in zip(mu[g], var[g], x[g], s[g], strict=True)
        ]
        d = max(2 * max(roots), den[0][g])
        mean = (x[g] + d * mu[g]) / (gamma[g] + d)
        variance = (s[g] + d * (var[g] + mu[g] ** 2)) / (gamma[g] + d) - mean**2
        np.testing.assert_allclose(bank.gaussians.standard_means[g].detach(), mean)
        np.testing.assert_allclose(bank.gaussians.covariances()[g].detach(), variance)
    for own in (bank.owners.numpy() == c for c in range(bank.classes)):
        raw = weights[own] * (num[0][own] / num[0][own].sum() - den[0][own] / den[0][own].sum() + 1)
        np.testing.assert_allclose(bank.log_weights().exp().detach()[own], raw / raw.sum())


@given(kind=KINDS, seed=st.integers(0, 999))
def test_smoothing_constants_keep_covariances_positive(kind, seed):
    bank, objective = random_bank(kind, seed=seed), Objective("mmi")
    gaussians, found = bank.gaussians, measure(bank, objective, training_set(seed=seed))
    statistics, losses = objective.combine(found), found.denominator.occupancy
    constants = updates.smoothing_constants(gaussians, statistics, losses)

    def smallest_variances(d):
        shape = gaussians.covariance
        total = statistics + Statistics.pseudo_counts(
            shape, d, gaussians.standard_means, gaussians.covariances()
        )
        scatter = total.scatter(shape, total.sums / total.occupancy[:, None])
        return (torch.linalg.eigvalsh(scatter) if shape.is_matrix else scatter).amin(1)

    assert (constants >= losses).all()
    assert (smallest_variances(constants) > 0).all()
    if "tied" not in kind:  # Half of D is exactly where a variance reaches zero.
        assert (smallest_variances(constants / 2)[constants > losses].abs() < 1e-6).all()


def test_strong_i_smoothing_gives_the_ml_gaussians(covariance):
    smoothed, likeliest = random_bank(covariance), random_bank(covariance)
    found = measure(smoothed, Objective("mle"), training_set(600))
    Objective("i_smoothing", tau=1e9).update(smoothed, found)
    Objective("mle").update(likeliest, found)
    assert_same_bank(smoothed.gaussians, likeliest.gaussians, 1e-4)


@pytest.mark.parametrize("kind", ["tied", "tied_diag"])
def test_rank_confines_the_means(kind):
    bank, objective = random_bank(kind, rank=2), Objective("hybrid", 0.5)
    objective.update(bank, measure(bank, objective, training_set()))
    means = bank.gaussians.standard_means.detach()
    assert torch.linalg.matrix_rank(means - means[0], atol=1e-9) == 2


def test_an_update_reports_what_it_floored_and_starved():
    bank = random_bank("diag", components=(2,), dimension=2)
    bank.gaussians.standard_means.data[1] = 1e3
    features = torch.stack([torch.linspace(-1, 1, 50), torch.zeros(50)], 1).double()
    report = Objective("generative", 1).update(bank, accumulate(bank, features))
    assert (report.floored, report.starved) == (1, 1)
    assert bank.gaussians.standard_means[1, 0] == 1e3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"name": "mpe"}, "one of"),
        ({"name": "hybrid", "alpha": -1}, "alpha must be"),
        ({"name": "hybrid", "alpha": float("nan")}, "alpha must be"),
        ({"name": "mmi", "alpha": 1}, "does not take alpha"),
    ],
)
def test_bad_objectives_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Objective(**settings)
