"""A user's objective, which the statistics, the guard on steps and the gradient must all follow."""

from dataclasses import dataclass

import pytest
import torch
from builders import blobs, random_bank
from own_classes import Boosted, Entropy, Reweighted

import sslspeech
from sslspeech import InputError

ROWS = {"data.folds": 1, "data.rows": 600, "data.labeled": 90, "data.unlabeled": 300}


@pytest.mark.parametrize("objective", [Boosted("mmi", boost=2), Reweighted("hybrid", alpha=0.3)])
def test_the_statistics_give_the_objective_and_its_gradient(objective):
    bank, rows = random_bank("diag"), blobs(90)
    sources = [(rows.features, rows.labels), (rows.features[:40], None)]
    parts = [sslspeech.accumulate(bank, *source, objective=objective) for source in sources]
    statistics = objective.combine(parts[0] + parts[1])
    value = sum(objective.of_rows(bank(features), labels) for features, labels in sources)
    assert statistics.log_likelihood.item() == pytest.approx(value.item())
    auxiliary = statistics.expected_log_density(bank.gaussians)
    gradients = [
        torch.autograd.grad(x, bank.gaussians.standard_means)[0] for x in (value, auxiliary)
    ]
    torch.testing.assert_close(*gradients)


def test_a_boost_is_a_margin_on_the_right_class():
    joint, labels = torch.tensor([[1.0, 3.0]]), torch.tensor([1])
    expected = 3 - torch.tensor([1.0, 3.0 - 2]).logsumexp(0)
    assert Boosted("mmi", boost=2).of_rows(joint, labels).item() == pytest.approx(expected.item())


def test_an_update_refuses_terms_that_statistics_cannot_follow():
    bank, rows = random_bank("diag"), blobs(90)
    with pytest.raises(InputError, match="by gradient"):
        Entropy().update(bank, sslspeech.accumulate(bank, rows.features, rows.labels))


def test_the_guard_judges_steps_by_the_users_terms(tmp_path):
    """The built-in terms fall under this objective, so a guard that used them would undo all."""

    class Contrary(sslspeech.Objective):
        def of_rows(self, joint, labels):
            return -super().of_rows(joint.log_softmax(1), labels)

    settings = {"objective._target_": Contrary, "objective.alpha": 0, "update": "gradient"}
    settings["update.learning_rate"] = 0.1
    run = sslspeech.train("waveform_hybrid", {**ROWS, **settings, "output_dir": tmp_path})
    assert run.metrics["accuracy"] < 50
    assert "Contrary, α = 0" in run.metrics["systems"]


@dataclass(frozen=True)
class Negative(sslspeech.Objective):
    @property
    def weights(self):
        return super().weights._replace(denominator=1.0)


@pytest.mark.parametrize(
    ("experiment", "settings", "message"),
    [
        ("recognize", {"objective._target_": Boosted}, "mle has no denominator"),
        ("waveform_hybrid", {"objective._target_": Entropy}, "needs update=gradient"),
        ("recognize", {"objective._target_": Entropy, "update": "gradient"}, "for classifiers"),
        ("waveform_hybrid", {"objective._target_": Negative}, "at most zero"),
        ("waveform_hybrid", {"objective._target_": "no.such.Class"}, "cannot import"),
        ("waveform_hybrid", {"objective._target_": "pathlib.Path"}, "subclass of Objective"),
        (
            "waveform_hybrid",
            {"objective._target_": Boosted, "objective.boost": "x"},
            "valid number",
        ),
        ("waveform_hybrid", {"objective._target_": Boosted, "objective.bost": 1}, "objective.bost"),
    ],
)
def test_what_cannot_work_is_refused_before_any_work(tmp_path, experiment, settings, message):
    with pytest.raises(InputError, match=message):
        sslspeech.train(experiment, {**settings, "output_dir": tmp_path / "run"})
    assert not (tmp_path / "run").exists()
