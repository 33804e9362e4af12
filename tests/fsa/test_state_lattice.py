"""Expected values over state lattices, against a list of all their paths."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from sslspeech.fsa.graphs.arcs import Fsa
from sslspeech.fsa.lattice.state_lattice import StateLattice, cell_covariances

STATES, LABELS = 6, 3


def random_lattice(random):
    """State s lies at frame 2s, so an arc passes through two cells for each state that it spans."""
    sources = np.sort(np.append(np.arange(STATES - 1), random.integers(STATES - 1, size=6)))
    targets = np.minimum(sources + random.integers(1, 3, len(sources)), STATES - 1)
    ends = sources.astype(np.int32), targets.astype(np.int32)
    fsa = Fsa(STATES, *ends, np.zeros_like(ends[0]), random.normal(size=len(sources)))
    steps = [(a, t) for a in range(len(sources)) for t in range(2 * sources[a], 2 * targets[a])]
    owners, frames = np.array(steps).T
    return StateLattice.of(fsa, owners, frames, random.integers(LABELS, size=len(steps)))


def paths_from(fsa, state):
    if state == fsa.states - 1:
        return [[]]
    arcs = np.flatnonzero(fsa.sources == state)
    return [[arc, *rest] for arc in arcs for rest in paths_from(fsa, fsa.targets[arc])]


def expected_value(lattice, scores, values):
    paths = paths_from(lattice.fsa, 0)
    cells = [lattice.cells[np.isin(lattice.owners, path)].astype(int) for path in paths]
    fixed = torch.tensor([lattice.fsa.scores[path].sum() for path in paths])
    shares = (fixed + torch.stack([scores[x].sum() for x in cells])).softmax(0)
    return shares @ torch.tensor([values[x].sum() for x in cells])


@given(seed=st.integers(0, 9999))
def test_expected_values_and_their_gradient_are_those_of_enumeration(seed):
    random = np.random.default_rng(seed)
    lattices = [random_lattice(random) for _ in range(2)]
    sizes = [len(lattice.labels) for lattice in lattices]
    scores = torch.tensor(random.normal(size=sum(sizes)), requires_grad=True)
    values = random.normal(size=sum(sizes))
    parts = lattices, scores.split(sizes), np.split(values, sizes[:1])
    expected = torch.stack(list(map(expected_value, *parts)))
    expected.sum().backward()
    means, gradient = cell_covariances(lattices, scores.detach(), values)
    torch.testing.assert_close(means, expected.detach())
    torch.testing.assert_close(gradient, scores.grad)
