"""Sums over lattices in Triton, against the compiled form and against brute force."""

import numpy as np
import pytest
import torch
from enumeration import lattice_paths, random_lattice
from scipy.special import logsumexp

from sslspeech.fsa.engines.builtin import BuiltinEngine
from sslspeech.fsa.lattice import posteriors_triton
from sslspeech.fsa.lattice.arc_posteriors import LATTICE_SUMS, compiled_arc_posteriors

CHANGES = {
    "more arcs to a state than a block": lambda x: x,
    "extreme scores": lambda x: 1e5 * (x - 50),
    "impossible arcs": lambda x: x.masked_fill(x < -1, -np.inf),
    "no path": lambda x: x.masked_fill(torch.arange(len(x)) < 30, -np.inf),
}


@pytest.mark.parametrize("case", CHANGES)
def test_the_kernel_equals_the_compiled_form(case, device):
    lattices, scores = LATTICE_SUMS.example(torch.device("cpu"), 12)
    expected = compiled_arc_posteriors(lattices, CHANGES[case](scores))
    found = posteriors_triton.arc_posteriors(lattices, CHANGES[case](scores).to(device))
    assert expected[0].isfinite().tolist() == [case != "no path", True]
    torch.testing.assert_close([x.cpu() for x in found], list(expected))


@pytest.mark.parametrize("form", [compiled_arc_posteriors, posteriors_triton.arc_posteriors])
def test_both_forms_equal_enumeration(form, device):
    lattices = [random_lattice(seed, BuiltinEngine(), 4 + seed) for seed in range(5)]
    fsas = [x._fsa for x in lattices]
    scores = torch.from_numpy(np.concatenate([x.scores for x in fsas])).to(device)
    totals, posteriors = (x.cpu() for x in form(fsas, scores))
    parts = posteriors.split([len(x.labels) for x in lattices])
    for lattice, total, found in zip(lattices, totals.tolist(), parts, strict=True):
        paths, expected = lattice_paths(lattice), np.zeros(len(found))
        assert total == pytest.approx(logsumexp([score for score, *_ in paths]))
        for score, _, arcs in paths:
            expected[list(arcs)] += np.exp(score - total)
        np.testing.assert_allclose(found, expected, atol=1e-12)
