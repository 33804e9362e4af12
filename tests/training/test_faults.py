"""Kills, full disks, damaged files, and runs that get in each other's way."""

import errno
import json
import pickle
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
import torch
from filelock import FileLock
from hypothesis import given
from hypothesis import strategies as st
from running import ROOT
from small_runs import RUNS, arguments, assert_same_model, run_small, small_batches

from sslspeech import InputError
from sslspeech.models.storage import StoredModel, write_model
from sslspeech.runtime import spilling
from sslspeech.runtime.files import staged
from sslspeech.runtime.packing import digest, pack, unpack
from sslspeech.training import checkpoints, trainers

EAGER = ("resume=true", "checkpoint_seconds=0")


class Killed(BaseException):
    pass


def killed_after(count):
    """A patch that ends the run just after it has written so many checkpoints."""
    left, save = iter(range(count - 1)), checkpoints.Checkpoints.save

    def save_and_die(*arguments):
        save(*arguments)
        if next(left, None) is None:
            raise Killed

    return patch.object(checkpoints.Checkpoints, "save", save_and_die)


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.slowest
def test_a_run_that_is_broken_again_and_again_ends_as_an_unbroken_one(
    name, corpus, plain_run, tmp_path
):
    """Each attempt may write only a few checkpoints, so it ends only if they are all used."""
    allowance = {"stages": 7, "self-training": 16, "reestimation": 3, "multilingual": 3}.get(
        name, 8
    )
    for attempt in range(6):
        try:
            with small_batches(), killed_after(allowance):
                metrics = run_small(name, corpus, tmp_path, *EAGER)
            break
        except Killed:
            assert attempt < 5
    assert attempt
    assert_same_model(tmp_path, plain_run(name))
    assert (
        metrics["accuracy"]
        == json.loads((plain_run(name) / "metrics.json").read_text())["accuracy"]
    )
    assert not (tmp_path / "checkpoints").exists()


@pytest.mark.slowest
def test_sigkill_at_random_moments_beside_another_run_on_one_cache(corpus, tmp_path, monkeypatch):
    monkeypatch.setenv("SSLSPEECH_CACHE", str(tmp_path / "cache"))
    name, *overrides = arguments("stages", corpus)
    line, moments = (
        [sys.executable, "train.py", f"+experiment={name}", *overrides],
        random.Random(0),
    )
    unbroken = subprocess.Popen([*line, f"output_dir={tmp_path / 'unbroken'}"], cwd=ROOT)
    line += [*EAGER, f"output_dir={tmp_path / 'run'}"]
    for steps in (1, 4):
        process = subprocess.Popen(line, cwd=ROOT)
        while process.poll() is None and len(list(tmp_path.glob("run/*/step-*"))) < steps:
            time.sleep(0.01)
        time.sleep(0.2 * moments.random())
        process.kill()
        assert process.wait() == -9
    run_small("stages", corpus, tmp_path / "run", "trainer.accelerator=auto", *EAGER)
    assert unbroken.wait() == 0
    assert_same_model(tmp_path / "run", tmp_path / "unbroken")


@pytest.fixture
def unfinished(tmp_path):
    with pytest.raises(Killed), killed_after(2):
        run_small("reestimation", None, tmp_path, *EAGER)
    (path,) = tmp_path.glob("checkpoints/step-*")
    return path


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def truncate(path):
    (path / "tensors.safetensors").write_bytes((path / "tensors.safetensors").read_bytes()[:-9])


def make_newer(path):
    text = (path / "model.json").read_text()
    (path / "model.json").write_text(text.replace('"format_version": ', '"format_version": 99'))


def make_pickle(path):
    shutil.rmtree(path)
    path.write_bytes(pickle.dumps(Trap(path.with_name("ran"))))


def name_a_function(path):
    tree = bytearray(json.dumps({"eval": [f"open({str(path.with_name('ran'))!r}, 'w')"]}), "utf-8")
    packed = pack(None) | {"tree": torch.frombuffer(tree, dtype=torch.uint8)}
    write_model(path, StoredModel("checkpoint", {}, packed))


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (truncate, "checksum"),
        (make_newer, "upgrade"),
        (make_pickle, "not a model"),
        (name_a_function, "damaged"),
        (lambda path: write_model(path, StoredModel("classifier", {}, {})), "holds a classifier"),
    ],
)
def test_a_bad_checkpoint_gets_a_clear_error(damage, message, unfinished, tmp_path):
    damage(unfinished)
    with pytest.raises(InputError, match=f"cannot resume.*{unfinished.name}.*{message}"):
        run_small("reestimation", None, tmp_path, *EAGER)
    assert not unfinished.with_name("ran").exists()


def test_an_unfinished_run_is_neither_mixed_with_another_nor_lost(unfinished, tmp_path, caplog):
    with pytest.raises(InputError, match="another seed"):
        run_small("reestimation", None, tmp_path, *EAGER, "seed=1")
    with FileLock(tmp_path / "checkpoints" / ".lock"), pytest.raises(InputError, match="is using"):
        run_small("reestimation", None, tmp_path, *EAGER)
    with pytest.raises(Killed), killed_after(1):
        run_small("reestimation", None, tmp_path, "seed=1")
    assert "resume=true would continue" in caplog.text
    assert unfinished.exists()


@pytest.mark.slow
def test_a_full_disk_costs_only_time(corpus, plain_run, tmp_path, monkeypatch, caplog):
    def write_half(path, content):
        with path.open("wb") as stream:
            if "started_with" in path.name:  # The disk fills up once the run has begun.
                return stream.write(content)
            stream.write(content[: len(content) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    reference, folder = plain_run("stages"), tmp_path / "run"
    monkeypatch.setenv("SSLSPEECH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(spilling, "RESIDENT_BYTES", 0)
    with small_batches():
        with (
            patch.object(Path, "write_bytes", write_half),
            patch("sslspeech.runtime.cache._checksum", side_effect=OSError(errno.ENOSPC, "Full")),
            patch("tempfile.TemporaryFile", lambda **_: Path("/dev/full").open("r+b", 0)),
            pytest.raises(OSError, match="No space"),
        ):
            run_small("stages", corpus, folder, *EAGER)
        assert caplog.text.count("cannot write a checkpoint") == 1
        assert [path for path in tmp_path.rglob("*") if path.is_file()] == []

        with (
            patch("sslspeech.training.run_folder.RunFolder.finish", side_effect=Killed),
            pytest.raises(Killed),
        ):
            run_small("stages", corpus, folder, *EAGER)
        with patch.object(trainers, "fit", side_effect=AssertionError("trained again")):
            run_small("stages", corpus, folder, *EAGER)
    assert_same_model(folder, reference)


def test_of_two_that_make_one_folder_in_a_cache_the_first_stands(tmp_path):
    with staged(tmp_path / "made", replacing=False) as slow:
        slow.mkdir()
        (slow / "slow").touch()
        with staged(tmp_path / "made", replacing=False) as quick:
            quick.mkdir()
            (quick / "quick").touch()
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["made", "quick"]


def test_another_seed_gives_another_model(plain_run, tmp_path):
    run_small("reestimation", None, tmp_path, "seed=1")
    with pytest.raises(AssertionError):
        assert_same_model(tmp_path, plain_run("reestimation"), 1e-3)


@given(st.lists(st.integers(0, 300), max_size=20), st.integers(0, 5000))
def test_a_shelf_returns_what_it_was_given(sizes, budget):
    values = {str(index): np.arange(size) + index for index, size in enumerate(sizes)}
    with patch.object(spilling, "RESIDENT_BYTES", budget):
        kept = spilling.SpillingDict(values.items())
    np.testing.assert_equal(dict(kept), values)
    assert sum(kept[name].nbytes for name in values if kept[name] is values[name]) <= budget


LEAVES = st.none() | st.integers() | st.floats(allow_nan=False) | st.text()
ARRAYS = st.lists(st.integers(-9, 9)).map(np.array)
NESTS = st.recursive(
    LEAVES | ARRAYS,
    lambda inner: st.lists(inner) | st.tuples(inner, inner) | st.dictionaries(LEAVES, inner),
    max_leaves=12,
)


@given(NESTS)
def test_what_is_packed_comes_back(value):
    again = unpack(pack(value))
    np.testing.assert_equal(again, value)
    assert digest(again) == digest(value) != digest([value])


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signal")
def test_a_terminated_run_fails_and_says_how_to_resume(corpus, tmp_path, capsys):
    def terminate(*_):
        signal.raise_signal(signal.SIGTERM)

    with patch.object(checkpoints.Checkpoints, "save", terminate), pytest.raises(SystemExit) as end:
        run_small("reestimation", corpus, tmp_path, *EAGER)
    assert end.value.code == 128 + signal.SIGTERM
    assert f"resume=true output_dir={tmp_path}" in capsys.readouterr().err
    assert not (tmp_path / "metrics.json").exists()
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
