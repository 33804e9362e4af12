"""What a resumed run finds again: alignments, lattices and the counts for topics."""

from functools import partial
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from kept_steps import kept_in
from running import run_experiment
from small_runs import assert_same_model, run_small, small_batches

from sslspeech.fsa.graphs.alignment import Alignment, Alignments
from sslspeech.fsa.lattice_generation import LatticeGenerator
from sslspeech.runtime.packing import digest, pack, unpack
from sslspeech.training import checkpoints
from sslspeech.training.checkpoints import cached_items


class Killed(BaseException):
    pass


def killed_in(name):
    return patch(name, side_effect=Killed)


def no_search():
    return patch.object(LatticeGenerator, "_search", side_effect=AssertionError("decoded again"))


def test_killed_topics_resume_to_the_same_model_and_decode_nothing_twice(topics_run, tmp_path):
    arguments, unbroken = topics_run
    resume = partial(run_experiment, tmp_path, *arguments, "resume=true")
    with small_batches():
        for moment in ("TopicStudy.tokenize", "TopicStudy.validate"):
            with killed_in(f"sslspeech.topics.experiment.{moment}"), pytest.raises(Killed):
                resume()
        with no_search():
            resume()
    assert_same_model(tmp_path, unbroken)


def test_a_resumed_objective_finds_its_lattices(corpus, plain_run, tmp_path):
    resume = partial(run_small, "self-training", corpus, tmp_path, "resume=true")
    regime = "sslspeech.recognition.regimes.sequence.SequenceReestimation"
    with small_batches():
        with killed_in(f"{regime}.step"), pytest.raises(Killed):
            resume()
        with patch.object(LatticeGenerator, "state_lattices", side_effect=AssertionError):
            resume()
    assert_same_model(tmp_path, plain_run("self-training"))


@pytest.mark.parametrize("count", [0, 3, 7])
def test_results_in_parts_are_used_only_if_all_are_there(count, tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "ITEMS_PER_PART", 3)

    def items(first):
        with kept_in(tmp_path):
            return list(cached_items(lambda: "inputs", lambda: range(first, first + count)))

    assert items(0) == items(10) == list(range(count))
    for part in tmp_path.glob("*-1"):
        part.rename(tmp_path / "lost")
        assert items(10) == list(range(10, 10 + count))


@given(st.integers(1, 300), st.integers(1, 5), st.sampled_from([2, 70_000, 2**31]))
def test_compressed_alignments_keep_their_values_and_their_digest(phones, states, most):
    values = np.random.default_rng(0).integers(most, size=(phones, states + 2), dtype=np.int32)
    plain = {"a": Alignment(values[:, 0].astype(np.int64), values[:, 2:], values[:, 1])}
    again = unpack(pack(Alignments.of(plain)))
    np.testing.assert_equal(vars(again["a"]), vars(plain["a"]))
    assert isinstance(again, Alignments)
    assert digest(again) == digest(plain)
