"""Gradient training on two ranks, with Lightning's own options, and when memory runs out."""

import csv
import os
from functools import partial
from unittest.mock import patch

import pytest
import torch
from lightning import Callback
from omegaconf import OmegaConf
from running import config, run_experiment
from simulated_cuda import simulated_cuda
from small_runs import ROWS, SPEECH, WEIGHTS, assert_same_model
from tiny_encoders import save_tiny_encoder

import sslspeech
from sslspeech.experiments import running
from sslspeech.models.tuned_encoder import TunedEncoder
from sslspeech.recognition.training import feeding
from sslspeech.runtime import ranks
from sslspeech.training.processes import in_processes

pytestmark = pytest.mark.slow

TWO = {"accelerator": "cpu", "devices": 2}
QUIET = ("time_mask=0", "channel_mask=0", "dropout=0", "speeds=[1,1.1]", "gaussian_weight=0")
CALLBACKS = "lightning.pytorch.callbacks"


class Counting(Callback):
    """Writes the size of each of this rank's batches."""

    def __init__(self, folder):
        self.folder = folder

    def on_train_batch_start(self, trainer, module, batches, index):
        with open(f"{self.folder}/sizes {ranks.world().rank}", "a") as sizes:  # noqa: PTH123
            print(*(len(batch.ids) for batch in batches), file=sizes)


class SlowSecondRank(Callback):
    """Its clock passes any `max_time` long before the first rank's does."""

    def on_train_epoch_start(self, trainer, module):
        timer = next(x for x in trainer.callbacks if type(x).__name__ == "Timer")
        if ranks.world().rank or trainer.current_epoch == 1:
            timer._offset = 1e6


@pytest.fixture(scope="module")
def tuning(tmp_path_factory, corpus):
    save_tiny_encoder(encoder := tmp_path_factory.mktemp("encoder"))
    return (
        *("fine_tune", f"data.path={corpus}", f"features.model={encoder}", "features.layer=1"),
        *(*SPEECH, *WEIGHTS, "model.stages=[mono]", "study.start_epochs=2", "decoding.beam=8"),
        *("decoding.vocabulary=closed", "decoding.lattice_beam=3", "data.division=shuffled"),
        *("+trainer.precision=32-true", "trainer.max_epochs=2", "objective=mmi"),
        *(f"fine_tune.{setting}" for setting in QUIET),
    )


def as_a_rank(runs, folder):
    for name, settings in runs.items():
        running._run(settings, folder / name, [])


@pytest.fixture(scope="module")
def by_two(tmp_path_factory, tuning, corpus):
    folder = tmp_path_factory.mktemp("two")
    stopping = f"{{_target_:{CALLBACKS}.EarlyStopping,monitor:development_error,min_delta:900}}"
    saving = f"{{_target_:{CALLBACKS}.ModelCheckpoint,dirpath:{folder}/best,monitor:loss}}"
    rates = f"{{_target_:{CALLBACKS}.LearningRateMonitor}}"
    counting = f"{{_target_:test_gradient_ranks.Counting,folder:{folder}}}"
    slow = "+trainer.callbacks=[{_target_:test_gradient_ranks.SlowSecondRank}]"
    limited = "+trainer.max_time=00:01:00:00", slow, "trainer.max_epochs=5"
    watched = "trainer.enable_checkpointing=true", "trainer.logger=csv"
    lines = {
        "plain": (*tuning, "fine_tune.steps=4", "fine_tune.batch_seconds=8", "data.development=0"),
        "options": (
            *(*tuning, *watched, "objective=hybrid", "data.labeled=0.6", "trainer.max_epochs=6"),
            *("fine_tune.steps=12", "fine_tune.batch_seconds=1", "+trainer.log_every_n_steps=1"),
            f"+trainer.callbacks=[{stopping},{saving},{rates},{counting}]",
            "+trainer.accumulate_grad_batches=2",
        ),
        "timed": (*tuning, *limited, "fine_tune.steps=5", "fine_tune.batch_seconds=2"),
        "timed passes": (
            *("recognize", f"data.path={corpus}", *SPEECH, *WEIGHTS, "model.stages=[mono]"),
            *limited,
        ),
        "network": (
            *("recognize", f"data.path={corpus}", *SPEECH, *WEIGHTS, "model.stages=[mono]"),
            *("model.network=true", "model.scorer.hidden=[32]", "trainer.logger=csv"),
        ),
        "watched passes": (*ROWS, *watched, f"+trainer.callbacks=[{rates}]"),
    }
    runs = {
        name: OmegaConf.to_container(config(*line, "trainer.accelerator=cpu"), resolve=True)
        for name, line in lines.items()
    }
    in_processes(TWO, partial(as_a_rank, runs, folder))
    return folder


def metrics_of(folder):
    return OmegaConf.load(folder / "metrics.json")


def test_two_ranks_take_the_steps_of_one_that_accumulates_two_batches(by_two, tuning, tmp_path):
    one = "fine_tune.steps=8", "fine_tune.batch_seconds=4", "+trainer.accumulate_grad_batches=2"
    run_experiment(tmp_path, *tuning, *one, "data.development=0")
    encoders = [sslspeech.load(x).acoustic.part(TunedEncoder) for x in (tmp_path, by_two / "plain")]
    one, two = (x.front_end.encoder.network.state_dict() | x.state_dict() for x in encoders)
    assert one["head.weight"].abs().max() > 1e-2
    # Adam takes whole steps on the rounding noise of the keys' bias, which has no effect.
    names = [name for name in one if not name.endswith("qkv_proj.bias")]
    torch.testing.assert_close([two[x] for x in names], [one[x] for x in names], atol=1e-3, rtol=0)


def test_lightnings_callbacks_work_on_two_ranks(by_two):
    histories = metrics_of(by_two / "options").fine_tuning.values()
    assert [len(history.development_error) for history in histories] == [4, 4]  # Its patience is 3.
    kept = [torch.load(path, weights_only=True) for path in (by_two / "best").glob("*.ckpt")]
    assert [x["global_step"] == x["epoch"] + 1 for x in kept] == [True, True]  # Two batches each.
    with (by_two / "options" / "logs" / "metrics.csv").open() as logged:
        assert "fine-tuned/train/lr-AdamW/pg1" in next(csv.reader(logged))
    assert list((by_two / "watched passes" / "logs").rglob("*.ckpt"))


def test_the_small_network_learns_on_two_ranks(by_two):
    with (by_two / "network" / "logs" / "metrics.csv").open() as logged:
        cells = (row["network/development/cross_entropy"] for row in csv.DictReader(logged))
        losses = [float(cell) for cell in cells if cell]
    assert losses[-1] < losses[0] - 0.5


def test_no_rank_gets_an_empty_batch_though_each_is_shorter_than_an_utterance(by_two):
    for rank in range(2):
        steps = (by_two / f"sizes {rank}").read_text().splitlines()
        assert steps == ["1"] * 8 + ["1 1"] * 8


def test_the_first_ranks_clock_stops_them_all(by_two):
    assert len(metrics_of(by_two / "timed").fine_tuning["fine-tuned"].cross_entropy) == 2
    assert len(metrics_of(by_two / "timed passes").stages[0].log_likelihoods) == 2


class Stopping(Callback):
    """Fails in the second epoch, if there are two ranks."""

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch and trainer.world_size > 1:
            raise sslspeech.InputError("stopped")


@pytest.mark.slowest
def test_one_rank_takes_up_what_two_began(tuning, tmp_path):
    stopping = "+trainer.callbacks=[{_target_:test_gradient_ranks.Stopping}]"
    settings = *tuning, stopping, "checkpoint_seconds=0", "fine_tune.steps=6", "data.development=0"
    with pytest.raises(sslspeech.InputError, match="stopped"):
        run_experiment(tmp_path, *settings, "trainer.devices=2")
    step = sslspeech.ScorerTraining.training_step
    with patch.object(
        sslspeech.ScorerTraining, "training_step", autospec=True, side_effect=step
    ) as steps:
        metrics = run_experiment(tmp_path, *settings, "resume=true")
    assert (steps.call_count, len(metrics["fine_tuning"]["fine-tuned"]["mmi"])) == (3, 2)


def die_or_wait(folder):
    if ranks.world().rank:
        os._exit(0)  # With this status, the launcher sees no reason to stop the other rank.
    with pytest.raises(RuntimeError):
        ranks.all_gather(None)
    (folder / "noticed").touch()


@pytest.mark.slowest
def test_a_rank_that_waits_notices_that_another_has_died(tmp_path):
    in_processes(TWO, partial(die_or_wait, tmp_path))
    assert (tmp_path / "noticed").exists()


def test_a_job_that_slurm_requeues_resumes(tuning, tmp_path, monkeypatch):
    settings = *tuning, "fine_tune.steps=2", "data.development=0"
    stopped = patch("sslspeech.recognition.pipeline.results_of", side_effect=MemoryError)
    with stopped, pytest.raises(MemoryError):
        run_experiment(tmp_path, *settings)
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    with patch.object(sslspeech.ScorerTraining, "training_step", None):
        assert run_experiment(tmp_path, *settings)["saved_stage"] == "fine-tuned"


def test_workers_and_a_lack_of_memory_change_no_result(tuning, tmp_path):
    settings = *tuning, "fine_tune.steps=4", "fine_tune.batch_seconds=9", "data.development=0"
    loss, sizes = sslspeech.ScorerTraining.loss, []

    def within(most):
        def limited(module, batch):
            if len(batch.ids) > most:
                raise torch.cuda.OutOfMemoryError
            sizes.append(len(batch.ids))
            return loss(module, batch)

        return patch.object(sslspeech.ScorerTraining, "loss", limited)

    with within(9):
        run_experiment(tmp_path / "whole", *settings)
    assert max(sizes) > 2
    with within(2), patch.object(feeding, "worker_count", lambda _: 1):
        run_experiment(tmp_path / "parts", *settings)
    assert_same_model(tmp_path / "parts", tmp_path / "whole", 1e-3)
    with within(0), pytest.raises(sslspeech.InputError, match="too little memory"):
        run_experiment(tmp_path / "none", *settings)


def test_the_small_network_waits_for_the_device_in_no_step(corpus, tmp_path):
    step, waits = sslspeech.ScorerTraining.training_step, []
    settings = f"data.path={corpus}", *SPEECH, *WEIGHTS, "model.stages=[mono]", "engine=builtin"
    settings += "model.network=true", "+trainer.limit_val_batches=0", "data.development=0"

    def counting(module, batches, index):
        before = device.reads.total() + device.uploads.total()
        loss = step(module, batches, index)
        waits.append(device.reads.total() + device.uploads.total() - before)
        module.trainer.should_stop = len(waits) == 4
        return loss

    counted = patch.object(sslspeech.ScorerTraining, "training_step", counting)
    with simulated_cuda() as device, counted:
        run_experiment(tmp_path, "recognize", *settings)
    assert waits[1:] == [0, 0, 0]
