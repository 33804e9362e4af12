"""The engine that needs no k2: compiled kernels on the CPU."""

import numba
import numpy as np
from torch import Tensor

from sslspeech.fsa.engines.interface import Beams
from sslspeech.fsa.graphs.arcs import Fsa
from sslspeech.fsa.lattice import composition
from sslspeech.fsa.lattice.composition import PushedLattices, QueryFsa
from sslspeech.fsa.trellis.beam_search import Links, paths_within_beam
from sslspeech.fsa.trellis.compiled_form import log_add
from sslspeech.runtime.threads import map_threads


class BuiltinEngine:
    """Compiled kernels on the CPU, an utterance per thread."""

    name = "builtin"

    def search(self, graph: Fsa, scores: Tensor, lengths: Tensor, beams: Beams) -> list[Links]:
        values, ends = scores.detach().cpu().contiguous().numpy(), lengths.tolist()
        limits = float(beams.search), beams.max_active, float(beams.lattice)
        return map_threads(
            lambda b: paths_within_beam(graph, values[b, : ends[b]], *limits), range(len(ends))
        )

    def state_scores(self, lattice: Fsa, log_semiring: bool) -> tuple[np.ndarray, np.ndarray]:
        return _state_scores(
            lattice.sources, lattice.targets, lattice.scores, lattice.states, log_semiring
        )

    def best_path(self, lattice: Fsa) -> np.ndarray:
        onward = lattice.scores + self.state_scores(lattice, False)[1][lattice.targets]
        return _follow_best(lattice.offsets, lattice.targets, onward)

    def matches(
        self, lattices: PushedLattices, chosen: np.ndarray, pattern: QueryFsa
    ) -> np.ndarray:
        return composition.matches(lattices, chosen, pattern)


@numba.njit(cache=True, nogil=True)
def _state_scores(
    sources: np.ndarray, targets: np.ndarray, scores: np.ndarray, states: int, log_semiring: bool
) -> tuple[np.ndarray, np.ndarray]:
    forward, backward = np.full(states, -np.inf), np.full(states, -np.inf)
    forward[0] = backward[-1] = 0.0
    for a in range(len(scores)):
        old, new = forward[targets[a]], forward[sources[a]] + scores[a]
        forward[targets[a]] = log_add(old, new) if log_semiring else max(old, new)
        b = len(scores) - 1 - a
        old, new = backward[sources[b]], backward[targets[b]] + scores[b]
        backward[sources[b]] = log_add(old, new) if log_semiring else max(old, new)
    return forward, backward


@numba.njit(cache=True, nogil=True)
def _follow_best(offsets: np.ndarray, targets: np.ndarray, onward: np.ndarray) -> np.ndarray:
    path, length, state = np.empty(len(offsets), np.int64), 0, 0
    while offsets[state] < offsets[state + 1]:
        path[length] = offsets[state] + onward[offsets[state] : offsets[state + 1]].argmax()
        state, length = targets[path[length]], length + 1
    return path[:length]
