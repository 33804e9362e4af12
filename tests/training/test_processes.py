"""Several processes give what one does."""

import json
import shutil
import socket
import subprocess
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch
from kept_steps import index_arrays, kept_in
from omegaconf import OmegaConf
from running import ROOT, command, config
from small_runs import ROWS, RUNS, arguments, assert_same_model, listing, run_small, small_batches

from sslspeech import InputError
from sslspeech.cli.process_check import exchange_fault
from sslspeech.data.readers import read_speech
from sslspeech.estimation.ascent import fit
from sslspeech.estimation.objectives import Objective
from sslspeech.experiments import running as running_a_study
from sslspeech.features.batches import FeatureSet
from sslspeech.features.mfcc import MFCC
from sslspeech.fsa.lattice.state_lattice import StateLattice
from sslspeech.recognition.sequence_statistics import LatticeShare
from sslspeech.runtime import ranks
from sslspeech.training.processes import in_processes

TRAIN = ("train.py", f"+experiment={ROWS[0]}", *RUNS["reestimation"][1:])


def what_is_kept(corpus):
    """The ids of the frames and of the lattices that this rank holds after a pass."""
    features = FeatureSet(read_speech(corpus), MFCC())
    used = [u.id for batch in features.share() for u in batch.utterances]
    path = StateLattice.of_path(np.zeros(3, int), 0.0)
    lattices = LatticeShare.of(features, ((u.id, path) for u in features.utterances))
    return [sorted(x) for x in (used, features._stores[0], lattices.own)]


def as_a_rank(runs, indexed, folder):
    from builders import random_bank, training_set

    def refuse(item):
        if item == 3:
            raise InputError("three")
        return item

    rank, seen = ranks.world().rank, {}
    seen["share"], seen["each"] = ranks.share([1, 2, 3]), list(ranks.map_over_ranks(str, range(5)))
    seen["total"] = ranks.all_reduce({"x": torch.tensor([rank + 1.0])})["x"].item()
    with pytest.raises(InputError, match="three"):
        list(ranks.map_over_ranks(refuse, range(5)))
    with patch("torch.distributed.all_reduce", wraps=torch.distributed.all_reduce) as reduce:
        steps = fit(random_bank("diag"), Objective("hybrid", 0.5), training_set(), 3).steps
    seen["reductions per pass"] = reduce.call_count / (steps + 1)
    (folder / f"{rank}.json").write_text(json.dumps(seen))
    with small_batches():
        (folder / f"kept {rank}.json").write_text(json.dumps(what_is_kept(indexed[1])))
        for name, settings in runs.items():
            running_a_study._run(settings, folder / name, [])
        with kept_in(folder / "checkpoints"):
            np.savez(folder / f"{rank}.npz", **index_arrays(*indexed))


@pytest.fixture(scope="module")
def by_two(tmp_path_factory, corpus, unbroken_topics):
    """All the runs share one pair of processes, which takes longer to start than most of them."""
    folder, trainer = tmp_path_factory.mktemp("two"), {"accelerator": "cpu", "devices": 2}
    lines = {name: arguments(name, corpus) for name in RUNS} | {"topics": unbroken_topics[0]}
    runs = {
        name: OmegaConf.to_container(config(*line, "trainer.accelerator=cpu"), resolve=True)
        for name, line in lines.items()
    }
    with pytest.MonkeyPatch.context() as environment:
        environment.setenv("SSLSPEECH_CACHE", str(unbroken_topics[1].with_name("cache")))
        in_processes(trainer, partial(as_a_rank, runs, (unbroken_topics[1], corpus), folder))
    return folder


def test_what_ranks_share(by_two):
    first, second = (json.loads((by_two / f"{rank}.json").read_text()) for rank in range(2))
    assert (first.pop("share"), second.pop("share")) == ([1, 3], [2])
    assert first == second == {"each": list("01234"), "total": 3, "reductions per pass": 1}


def test_a_rank_holds_only_its_own_frames_and_lattices(by_two, corpus):
    first, second = (json.loads((by_two / f"kept {rank}.json").read_text()) for rank in range(2))
    for used, frames, lattices in (first, second):
        assert [] != used == frames == lattices
    assert sorted(first[0] + second[0]) == sorted(u.id for u in read_speech(corpus).utterances)


def test_a_rank_names_a_recording_that_is_gone_when_it_is_first_used(corpus, tmp_path):
    spoken = read_speech(corpus).utterances[0]
    copy = replace(spoken, audio=Path(shutil.copy(spoken.audio, tmp_path / "gone.wav")))
    own = read_speech(listing(tmp_path / "own.csv", [copy]))
    with patch("sslspeech.features.batches.ranks", world=lambda: ranks.World(size=2)):
        features = FeatureSet(own, MFCC())
    copy.audio.unlink()
    with pytest.raises(InputError, match=r"gone\.wav was changed or removed"):
        list(features)


@pytest.mark.parametrize("name", RUNS)
def test_two_ranks_give_the_parameters_of_one(name, by_two, plain_run):
    assert_same_model(by_two / name, plain_run(name), 1e-3 if "gradient" in name else 1e-5)


def test_two_ranks_give_the_topics_of_one_on_an_encoders_frames(by_two, topics_run):
    assert_same_model(by_two / "topics", topics_run[1], 1e-4)


def test_two_ranks_make_the_index_of_one_and_a_resumed_run_finds_it(by_two, topics_run, corpus):
    with small_batches():
        expected = index_arrays(topics_run[1], corpus)
    for rank in range(2):
        np.testing.assert_equal(dict(np.load(by_two / f"{rank}.npz")), expected)
    with kept_in(by_two / "checkpoints"), patch("sslspeech.retrieval.model.Index._shard_of", None):
        np.testing.assert_equal(index_arrays(topics_run[1], corpus), expected)


@pytest.mark.slowest
def test_torchrun_across_two_nodes(tmp_path, plain_run):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        place = ("--master-addr=127.0.0.1", f"--master-port={probe.getsockname()[1]}")
    launcher = (sys.executable, "-m", "torch.distributed.run", "--nnodes=2", *place)
    nodes = [
        subprocess.Popen(
            [*launcher, f"--node-rank={node}", *TRAIN, f"output_dir={tmp_path / str(node)}"],
            cwd=ROOT,
            stdout=subprocess.PIPE,
        )
        for node in range(2)
    ]
    printed = [node.communicate(timeout=300)[0] for node in nodes]
    assert [node.returncode for node in nodes] == [0, 0]
    assert [b"Model:" in text for text in printed] == [True, False]
    assert_same_model(tmp_path / "0", plain_run("reestimation"), 1e-5)


@pytest.mark.parametrize(
    "launch",
    [
        ("hydra/launcher=joblib", "hydra.launcher.n_jobs=2"),
        ("hydra/launcher=submitit_local",),
    ],
    ids=["joblib", "submitit"],
)
@pytest.mark.slowest
def test_a_parallel_sweep_with_several_devices(launch, tmp_path, plain_run):
    done = command(
        *(TRAIN[0], "-m", *TRAIN[1:], "trainer.devices=1,2", *launch, f"output_dir={tmp_path}"),
        cwd=ROOT,
    )
    assert done.returncode == 0, done.stderr
    assert len((tmp_path / "summary.csv").read_text().splitlines()) == 3
    for job in "01":
        assert_same_model(tmp_path / job, plain_run("reestimation"), 1e-5)


@pytest.mark.slowest
def test_a_mistake_in_any_process_is_one_message(tmp_path):
    with pytest.raises(InputError, match="missing"):
        run_small("stages", tmp_path / "missing", tmp_path / "run", "trainer.devices=2")
    assert not list(Path(tmp_path / "run").iterdir())


@pytest.mark.parametrize(
    ("override", "advice"),
    [
        ("+trainer.num_nodes=2", "torchrun"),
        ("+trainer.strategy=fsdp", "ddp"),
        ("trainer.devices=x", "trainer"),
    ],
)
def test_what_cannot_be_launched_is_refused(override, advice, tmp_path):
    with pytest.raises(InputError, match=advice):
        run_small("reestimation", None, tmp_path, override)


def test_the_doctors_processes_exchange_values_or_say_why_not():
    assert exchange_fault([torch.device("cpu")] * 2) == ""
    assert "Error" in exchange_fault([torch.device("cuda", 99)])
