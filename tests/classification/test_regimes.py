from copy import deepcopy
from dataclasses import replace

import numpy as np
import pytest
import torch
from builders import assert_same_bank, training_set
from lightning import Callback
from lightning.pytorch.callbacks import ModelCheckpoint

from sslspeech import InputError
from sslspeech.classification.fitter import LightningFitter
from sslspeech.estimation import ascent
from sslspeech.estimation.ascent import Ascent, StopReason, measure
from sslspeech.estimation.initialization import Structure, initialize
from sslspeech.estimation.objectives import Objective
from sslspeech.models.covariance import Covariance

OBJECTIVES = [
    Objective("mle"),
    Objective("mmi"),
    Objective("i_smoothing", tau=10),
    Objective("h_criterion", h=0.8),
    Objective("hybrid", 0.2),
    Objective("generative", 0.5),
    Objective("hybrid", 0.2, transductive=True),
    Objective("generative", 0.5, transductive=True),
]
DATA = training_set()
START = initialize(DATA, Structure(components=2))


def fitter(epochs=4, trainer=(), **options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    settings = {"accelerator": "cpu", "devices": 1, "enable_model_summary": False, **quiet}
    return LightningFitter({**settings, "max_epochs": epochs, **dict(trainer)}, **options)


@pytest.mark.parametrize("objective", OBJECTIVES, ids=Objective.describe)
def test_each_regime_equals_the_plain_loop_at_any_batch_size(objective, device):
    plain = ascent.fit(START, objective, DATA, iterations=4)
    for batch_size in (7, 1000):
        fit = fitter(trainer={"accelerator": device}, batch_size=batch_size)(START, objective, DATA)
        assert_same_bank(fit.bank, plain.bank)
        assert (fit.ending, fit.steps) == (plain.ending, plain.steps)
    assert not torch.equal(plain.bank.gaussians.standard_means, START.gaussians.standard_means)


@pytest.mark.parametrize(("mixed", "supervised"), [("hybrid", "mmi"), ("generative", "mle")])
def test_alpha_zero_is_the_supervised_regime(mixed, supervised):
    without = replace(DATA, unlabeled=DATA.unlabeled[:0])
    expected = fitter()(START, Objective(supervised), without).bank
    assert_same_bank(fitter()(START, Objective(mixed, 0.0), DATA).bank, expected, 0)


@pytest.mark.parametrize(("h", "same"), [(0.0, "mle"), (1.0, "mmi")])
def test_the_h_criterion_spans_mle_to_mmi(h, same):
    fits = [ascent.fit(START, o, DATA) for o in (Objective("h_criterion", h=h), Objective(same))]
    assert_same_bank(fits[0].bank, fits[1].bank, 0)


def test_transductive_training_adds_the_targets_to_the_unlabeled_rows():
    joined = replace(DATA, unlabeled=torch.cat([DATA.unlabeled, DATA.targets]))
    expected = ascent.fit(START, Objective("hybrid", 0.2), joined, 4).bank
    assert_same_bank(
        fitter()(START, Objective("hybrid", 0.2, transductive=True), DATA).bank, expected
    )


def test_each_iteration_is_logged():
    class Recorder(Callback):
        def on_train_epoch_start(self, trainer, module):
            logged.append({name: float(x) for name, x in trainer.callback_metrics.items()})

    logged = []
    fit = fitter(trainer={"callbacks": [Recorder()]})(START, Objective("generative", 0.2), DATA)
    for figures, step in zip(logged[1:], fit.history[:3], strict=True):
        expected = [step.f_mmi, step.f_ml, step.accuracy]
        assert [figures[key] for key in ("F_MMI", "F_ML", "accuracy")] == pytest.approx(expected)

    last, labeled = fit.history[-1], DATA.labeled
    posteriors = fit.bank.log_posteriors(labeled.features)
    assert last.f_mmi == pytest.approx(posteriors[range(len(labeled)), labeled.labels].sum())
    assert last.f_ml == pytest.approx(fit.bank(DATA.unlabeled).logsumexp(1).sum().item())


def test_lightning_checkpoints_are_written_and_load_safely(tmp_path):
    trainer = {"enable_checkpointing": True, "callbacks": [ModelCheckpoint(tmp_path)]}
    fit = fitter(trainer=trainer)(START, Objective("generative", 0.5), DATA)
    state = torch.load(next(tmp_path.glob("*.ckpt")), weights_only=True)["state_dict"]
    assert torch.equal(state["bank.gaussians.means"], fit.bank.gaussians.standard_means)


@pytest.mark.parametrize("objective", OBJECTIVES[1:], ids=Objective.describe)
def test_gradient_training_raises_each_objective(objective):
    fit = fitter(learning_rate=0.02, batch_size=128)(START, objective, DATA)
    assert fit.history[-1].objective > fit.history[0].objective + 1


def test_gradient_training_reaches_the_em_optimum(covariance):
    start = initialize(DATA, Structure(Covariance(covariance)))
    objective = Objective("generative", 1.0)
    by_em = ascent.fit(start, objective, DATA, 200, 1e-10).history
    by_gradient = fitter(120, learning_rate=0.02, tolerance=1e-9)(start, objective, DATA).history
    gain = by_em[-1].objective - by_em[0].objective
    assert by_gradient[-1].objective == pytest.approx(by_em[-1].objective, abs=0.02 * gain)


def test_training_says_why_it_ended():
    objective = Objective("generative", 1.0)
    assert ascent.fit(START, objective, DATA, 2).ending is StopReason.ITERATION_LIMIT
    assert fitter(500)(START, objective, DATA).ending is StopReason.CONVERGED


@pytest.mark.parametrize("damage", [3.0, np.nan])
def test_steps_that_lose_ground_are_undone(damage):
    bank, objective = deepcopy(START), Objective("mmi")
    climb = Ascent(bank, objective)
    assert climb.accept_or_undo(measure(bank, objective, DATA))
    while not climb.finished:
        bank.gaussians.standard_means.data += damage
        assert not climb.accept_or_undo(measure(bank, objective, DATA))
    assert climb.fit.ending is StopReason.OBJECTIVE_FELL
    assert_same_bank(bank, START, 0)


@pytest.mark.parametrize("trainer", [{"devices": 2}, {"max_epochs": 0}, {"accelerator": "abacus"}])
def test_unusable_trainers_are_refused(trainer):
    with pytest.raises(InputError, match="trainer"):
        fitter(trainer=trainer)
