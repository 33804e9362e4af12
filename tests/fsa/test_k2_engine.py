"""What only the k2 engine has to get right, against real k2."""

import numpy as np
import pytest
import torch
from enumeration import random_lattice

from sslspeech.cli.doctor import diagnose
from sslspeech.cli.kernel_checks import compare
from sslspeech.errors import InputError
from sslspeech.fsa.engines.builtin import BuiltinEngine
from sslspeech.fsa.engines.choice import choose_engine
from sslspeech.fsa.engines.interface import Beams
from sslspeech.fsa.lattice.composition import PushedLattices
from sslspeech.fsa.lattice.word_lattice import score_together
from sslspeech.models.hmm import HMM
from sslspeech.retrieval import queries

k2 = pytest.importorskip("k2", reason="needs k2: make test-k2")
k2_engine = pytest.importorskip("sslspeech.fsa.engines.k2_engine")

CPU, CUDA = torch.device("cpu"), torch.device("cuda")
GRAPH, LENGTHS = HMM.random(3, 2, seed=0).graph().fsa, torch.tensor([9, 14, 11])
SCORES = torch.randn(3, 14, 18, generator=torch.Generator().manual_seed(0))


def searched(beams):
    found = k2_engine.K2Engine().search(GRAPH, SCORES, LENGTHS, beams)
    return [np.stack(links).tolist() for links in found]


def calls_of(name, monkeypatch):
    calls, real = [], getattr(k2, name)
    monkeypatch.setattr(k2, name, lambda *x, **y: calls.append(x) or real(*x, **y))
    return calls


def test_a_k2_without_cuda_is_not_taken_on_cuda(monkeypatch):
    monkeypatch.setattr(k2_engine.K2Engine, "with_cuda", True)
    assert choose_engine("auto", CUDA).name == "k2"
    monkeypatch.setattr(k2_engine.K2Engine, "with_cuda", False)
    assert choose_engine("auto", CUDA).name == "builtin"
    assert choose_engine("k2", CPU).name == "k2"
    with pytest.raises(InputError, match="built without CUDA"):
        choose_engine("k2", CUDA)


def test_it_works_in_inference_mode(device):
    with torch.inference_mode():
        checks = list(compare(torch.device(device), [k2_engine.K2Engine()]))
    assert [x for x in checks if "k2" in x.name and not x.agrees] == []


def test_a_huge_max_active_does_not_size_an_allocation(monkeypatch):
    expected, calls = searched(Beams()), calls_of("intersect_dense_pruned", monkeypatch)
    monkeypatch.setattr(k2_engine, "ACTIVE_AT_ONCE", 2 * (GRAPH.states + 1))
    assert searched(Beams(max_active=10**9)) == expected
    sizes = [(dense.dim0(), most) for _, dense, *_, most in calls]
    assert sizes == [(2, GRAPH.states + 1), (1, GRAPH.states + 1)]


def test_the_doctor_fails_a_k2_that_finds_nothing(monkeypatch, capsys, caplog):
    assert diagnose(CPU)
    assert "query composition, k2 engine: agrees" in capsys.readouterr().out
    real = k2.DenseFsaVec
    monkeypatch.setattr(k2, "DenseFsaVec", lambda x, spans: real(x - float("inf"), spans))
    assert not diagnose(CPU)
    assert "found no path" in capsys.readouterr().out
    assert "k2 found no whole path for 2 of 2 utterances" in caplog.text


def test_the_order_of_k2s_states_changes_no_link():
    (links, *_) = k2_engine.K2Engine().search(GRAPH, SCORES, LENGTHS, Beams())
    order = np.random.default_rng(0).permutation(len(links.arcs))
    np.testing.assert_array_equal(
        k2_engine.links_of(GRAPH, links.arcs[order], links.frames[order]), links
    )
    assert (np.diff(links.sources) >= 0).all()


@pytest.mark.parametrize("pairs", [200, 10**6])
def test_lattices_are_scored_and_matched_in_batches(pairs, device, monkeypatch):
    monkeypatch.setattr(k2_engine, "PAIRS_AT_ONCE", pairs)
    engine, builtin = k2_engine.K2Engine(), BuiltinEngine()
    ours, theirs = ([random_lattice(n, x, 3 + n % 6) for n in range(20)] for x in (engine, builtin))
    score_together(ours, True, torch.device(device))
    monkeypatch.setattr(engine, "state_scores", None)  # None of them needs it again.
    for own, other in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(own.posteriors(), other.posteriors(), atol=1e-5)

    lattices = PushedLattices.of([x.pushed() for x in ours], [x.times for x in ours])
    pattern, chosen = queries.of_slots(np.eye(5)[[2, 3]], 0).pattern, np.arange(19, 0, -1)
    calls, expected = (
        calls_of("intersect_device", monkeypatch),
        builtin.matches(lattices, chosen, pattern),
    )
    found = engine.matches(lattices, chosen, pattern, torch.device(device))
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert 0 < np.count_nonzero(expected[:, 0]) < len(chosen)
    assert (len(calls) == 1) == (pairs > 200)
    assert engine.matches(lattices, chosen[:0], pattern).shape == (0, 3)
