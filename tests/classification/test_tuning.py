from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from builders import training_set

from sslspeech import InputError
from sslspeech.classification.critical_alpha import find_critical_alpha
from sslspeech.classification.cross_validation import Validator
from sslspeech.classification.recipe import ClassifierRecipe
from sslspeech.classification.structure_search import StructureSearch
from sslspeech.classification.tuning import train
from sslspeech.data.corpora.waveform import generate_waveform
from sslspeech.data.tables.rows import LabeledRows, TrainingSet
from sslspeech.estimation import ascent
from sslspeech.estimation.initialization import Structure, initialize
from sslspeech.estimation.objectives import Objective
from sslspeech.models.covariance import Covariance

FIT = partial(ascent.fit, iterations=8)
WAVEFORM = generate_waveform(5000, seed=1)
WAVEFORM_SET = TrainingSet(3, WAVEFORM[:300], WAVEFORM[300:3000].features)


def trained(data, model, **objective):
    return train(ClassifierRecipe.from_settings(model, objective), Validator(data, FIT, 0), FIT)


def test_f_mmi_turns_at_the_critical_alpha():
    start = initialize(WAVEFORM_SET, Structure(components=3))
    critical = find_critical_alpha(start, WAVEFORM_SET, FIT, steps=6)
    assert critical.rising < critical.value < critical.falling < 1.2 * critical.rising
    for alpha, sign in ((critical.rising / 2, 1), (critical.falling * 2, -1)):
        history = FIT(start, Objective("hybrid", alpha), WAVEFORM_SET).history
        assert sign * (history[-1].f_mmi - history[0].f_mmi) > 0


def test_auto_alpha_uses_unlabeled_rows_that_help():
    tuned = trained(WAVEFORM_SET, {"components": 4}, name="hybrid", alpha="auto")
    test = WAVEFORM[3000:]
    assert tuned.fit.objective.alpha > 0
    assert ascent.accuracy(tuned.fit.bank, test) > ascent.accuracy(tuned.start, test) + 1


def test_auto_alpha_ignores_unlabeled_rows_that_mislead():
    data = training_set(300, 600, spread=2.0)
    data = replace(data, unlabeled=6 + 5 * data.unlabeled)
    assert (
        trained(data, {"components": 1}, name="generative", alpha="auto").fit.objective.alpha == 0
    )


def test_structure_search_finds_correlations_that_separate_the_classes():
    random, labels = np.random.default_rng(0), np.arange(200) % 2
    x, noise = random.normal(size=(2, 200))
    features = torch.from_numpy(np.stack([x, (2 * labels - 1) * x + 0.2 * noise], 1))
    data = TrainingSet(2, LabeledRows(features, torch.from_numpy(labels)), features[:0])
    tuned = trained(data, {"covariance": "auto", "shrinkage": "auto"}, name="mle")
    assert tuned.structure.covariance == "full"


def test_structure_search_finds_that_waveforms_means_have_low_rank():
    model = {"covariance": "tied_diag", "components": 3, "rank": "auto"}
    assert trained(
        WAVEFORM_SET, model, name="generative", alpha=0.1
    ).structure.constraints.rank in (2, 3)


def test_a_covariance_type_that_is_far_behind_is_given_up():
    def run(structure, probe):
        tried.append(structure)
        return SimpleNamespace(brier=0.2 if structure.covariance is Covariance.FULL else 0.1)

    tried, data = [], training_set()
    validator = SimpleNamespace(data=data, run=run)
    StructureSearch(Structure(), {"covariance", "shrinkage"}, validator, [Objective("mle")]).run()
    shrinkages = {
        kind: len({x.constraints.shrinkage for x in tried if x.covariance is kind})
        for kind in (Covariance.TIED, Covariance.FULL)
    }
    assert shrinkages == {Covariance.TIED: 3, Covariance.FULL: 1}


def test_trials_never_train_on_the_rows_they_score():
    data, seen = training_set(40, 10), []

    def spy(start, objective, fold):
        seen.append((set(fold.labeled.features[:, 0].tolist()), set(fold.targets[:, 0].tolist())))
        return FIT(start, objective, fold)

    Validator(data, spy, 0).run(Structure(), Objective("mle"))
    assert all(not trained & scored for trained, scored in seen)
    assert sum(len(scored) for _, scored in seen) == 40


def test_a_list_is_chosen_from():
    tuned = trained(training_set(), {}, name="hybrid", alpha=[0.07, 0.3], tau=[3, 40])
    assert tuned.fit.objective.alpha in (0.07, 0.3)
    assert tuned.fit.objective.tau in (3, 40)


def test_one_label_per_class_still_trains(caplog):
    data = training_set(3, 50)
    data = replace(data, labeled=LabeledRows(data.labeled.features, torch.arange(3)))
    tuned = trained(data, {"components": "auto"}, name="hybrid", alpha="auto")
    assert tuned.chosen is None
    assert "no class has a labeled row to hold out" in caplog.text


@pytest.mark.parametrize(
    ("model", "objective", "message"),
    [
        ({"covariance": "round"}, {}, "covariance must be 'diag', 'full'"),
        ({"components": 0}, {}, "components must be greater than or equal to 1 or 'auto'"),
        ({"components": 2.5}, {}, "components must be a valid integer"),
        ({"init": "auto"}, {}, "init must be 'kmeans' or 'split'"),
        ({"colour": 1}, {}, "no setting colour"),
        ({}, {"alpha": "high"}, "alpha must be a number"),
        ({}, {"alpha": []}, "at least one value"),
        ({}, {"alpha": [-1, 1]}, "alpha must be a number from 0"),
    ],
)
def test_bad_settings_are_named(model, objective, message):
    with pytest.raises(InputError, match=message):
        ClassifierRecipe.from_settings(model, {"name": "hybrid", **objective})
