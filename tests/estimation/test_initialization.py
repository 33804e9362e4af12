"""The starting model, and degenerate numbers from there to the end of training."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from builders import blobs, moments, training_set

from sslspeech import InputError
from sslspeech.data.tables.rows import LabeledRows, TrainingSet
from sslspeech.estimation import ascent
from sslspeech.estimation.initialization import Structure, initialization_notes, initialize
from sslspeech.estimation.objectives import Objective
from sslspeech.models.covariance import Covariance


@pytest.mark.parametrize("init", ["kmeans", "split"])
def test_planted_clusters_are_found(init, covariance):
    random = np.random.default_rng(0)
    centers = np.array([[-6.0, -6.0], [6.0, 6.0], [-6.0, 6.0], [6.0, -6.0]])
    cluster = np.arange(800) % 4
    rows = LabeledRows(
        torch.from_numpy(centers[cluster] + random.normal(size=(800, 2))),
        torch.tensor(cluster // 2),
    )
    data = TrainingSet(2, rows, rows.features[:0])
    start = initialize(data, Structure(Covariance(covariance), 2, init=init))
    means, _ = moments(start)
    assert np.linalg.norm(means[:, None] - centers, axis=2).min(0).max() < 0.3


@pytest.mark.parametrize("init", ["kmeans", "split"])
def test_components_follow_the_count_of_rows(init):
    rows = LabeledRows(blobs(184).features, torch.tensor([0] * 130 + [1] * 50 + [2] * 4))
    data = TrainingSet(3, rows, rows.features[:0])
    bank = initialize(data, Structure(rows_per_component=25, init=init))
    assert bank.components == (5, 2, 1)
    np.testing.assert_allclose(bank.log_priors.exp(), np.array([130, 50, 4]) / 184)


def mapped(data, change):
    labeled = LabeledRows(change(data.labeled.features), data.labeled.labels)
    return TrainingSet(data.classes, labeled, change(data.unlabeled))


def relabeled(data, labels):
    return replace(
        data, labeled=LabeledRows(data.labeled.features[: len(labels)], torch.tensor(labels))
    )


DEGENERATE = {
    "constant column": (
        lambda d: mapped(d, lambda x: x.index_fill(1, torch.tensor(2), 0.1)),
        "feature 3",
    ),
    "all constant": (lambda d: mapped(d, torch.ones_like), "is constant"),
    "copied column": (lambda d: mapped(d, lambda x: torch.cat([x, x], 1)), ""),
    "duplicate rows": (lambda d: mapped(d, lambda x: x[torch.arange(len(x)) % 2]), "dropped"),
    "one example": (lambda d: relabeled(d, [0, 1] * 20 + [2]), "single labeled row"),
    "only single examples": (lambda d: relabeled(d, [0, 1, 2]), "dropped 9"),
    "no example": (lambda d: relabeled(d, [0, 1] * 20), "no labeled row"),
    "outlier": (
        lambda d: replace(d, unlabeled=torch.cat([d.unlabeled, 1e9 + d.unlabeled[:1]])),
        "",
    ),
}


@pytest.mark.parametrize("case", DEGENERATE)
@pytest.mark.parametrize("init", ["kmeans", "split"])
def test_degenerate_data_leaves_parameters_finite(case, covariance, init):
    change, note = DEGENERATE[case]
    data = mapped(change(training_set(60, 100)), torch.Tensor.float)
    structure = Structure(Covariance(covariance), 4, init=init)
    start = initialize(data, structure)
    assert note in " ".join(initialization_notes(start, data, structure))
    for objective in (
        Objective("hybrid", 0.3, tau=5),
        Objective("mmi"),
        Objective("generative", 1),
    ):
        fit = ascent.fit(start, objective, data, 5)
        assert all(tensor.isfinite().all() for tensor in fit.bank.state_dict().values())
        assert fit.bank.log_posteriors(data.unlabeled).isfinite().all()
        assert np.isfinite(fit.history[-1].objective)


@pytest.mark.parametrize(("offset", "unit"), [(1e4, 1.0), (0.0, 1e-25), (0.0, 1e25)])
def test_offset_and_unit_do_not_matter_in_float32(covariance, offset, unit):
    data, structure = training_set(), Structure(Covariance(covariance))
    moved = mapped(data, lambda x: (offset + unit * x).float())
    expected, found = (
        ascent.fit(initialize(d, structure), Objective("generative", 0.5), d, 5, 0)
        .bank.log_posteriors(d.unlabeled)
        .exp()
        for d in (data, moved)
    )
    assert (found - expected).abs().max() < 0.005


def test_a_model_too_large_for_memory_is_refused():
    rows = LabeledRows(torch.randn(4, 9000), torch.tensor([0, 0, 1, 1]))
    with pytest.raises(InputError, match="over the limit"):
        initialize(TrainingSet(2, rows, rows.features[:0]), Structure(Covariance.FULL))
