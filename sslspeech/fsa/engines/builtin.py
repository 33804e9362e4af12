"""The engine that needs no k2: compiled kernels on the CPU."""

from collections.abc import Sequence

import numba
import numpy as np
import torch
from torch import Tensor

from sslspeech.fsa.engines.interface import Beams, StateScores
from sslspeech.fsa.graphs.arcs import Fsa
from sslspeech.fsa.lattice import composition
from sslspeech.fsa.lattice.composition import PushedLattices, QueryFsa
from sslspeech.fsa.trellis.beam_search import Links, paths_within_beam
from sslspeech.fsa.trellis.compiled_form import log_add
from sslspeech.runtime.devices import CPU
from sslspeech.runtime.threads import map_threads


class BuiltinEngine:
    """Compiled kernels on the CPU, an utterance per thread."""

    name = "builtin"
    fallbacks = 0

    def search(self, graph: Fsa, scores: Tensor, lengths: Tensor, beams: Beams) -> list[Links]:
        values, ends = scores.detach().cpu().contiguous().numpy(), lengths.tolist()
        limits = float(beams.search), beams.max_active, float(beams.lattice)
        return map_threads(
            lambda b: paths_within_beam(graph, values[b, : ends[b]], *limits), range(len(ends))
        )

    def state_scores(
        self, lattices: Sequence[Fsa], log_semiring: bool, device: torch.device = CPU
    ) -> list[StateScores]:
        return [
            StateScores(*_state_scores(x.sources, x.targets, x.scores, x.states, log_semiring))
            for x in lattices
        ]

    def matches(
        self,
        lattices: PushedLattices,
        chosen: np.ndarray,
        pattern: QueryFsa,
        device: torch.device = CPU,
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
