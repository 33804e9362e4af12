"""The interface behind which lattices are made and scored, and its builtin implementation."""

from dataclasses import dataclass
from typing import Protocol

import numba
import numpy as np
import torch
from torch import Tensor

from sslspeech.errors import InputError
from sslspeech.fsa import composition
from sslspeech.fsa.beam_search import Links, near_paths
from sslspeech.fsa.composition import Pattern, PushedLattices
from sslspeech.fsa.forward_backward import log_add
from sslspeech.fsa.graph import Fsa
from sslspeech.threads import map_threads


@dataclass(frozen=True)
class Beams:
    """How much to prune, in log-probability with the language model at weight 1.

    Attributes:
        search: A path this far behind the best at some frame is dropped.
        lattice: A lattice keeps the paths within this of the best.
        max_active: About the most states kept at a frame.
    """

    search: float = 14.0
    lattice: float = 7.0
    max_active: int = 5000


class Engine(Protocol):
    """Searches graphs, and scores acyclic ones whose states are in topological order."""

    name: str

    def search(self, graph: Fsa, scores: Tensor, lengths: Tensor, beams: Beams) -> list[Links]:
        """The paths near the best, for each utterance of `scores` [B, T, C]."""

    def state_scores(self, lattice: Fsa, log_semiring: bool) -> tuple[np.ndarray, np.ndarray]:
        """The log-sum (or else the best) of the paths to each state, and from it."""

    def best_path(self, lattice: Fsa) -> np.ndarray:
        """The arcs of the best path, in order."""

    def matches(self, lattices: PushedLattices, chosen: np.ndarray, pattern: Pattern) -> np.ndarray:
        """[chosen, 3]: the pattern's expected count in each, and its best match's start and end."""


class BuiltinEngine:
    """Compiled kernels on the CPU, an utterance per thread."""

    name = "builtin"

    def search(self, graph: Fsa, scores: Tensor, lengths: Tensor, beams: Beams) -> list[Links]:
        values, ends = scores.detach().cpu().contiguous().numpy(), lengths.tolist()
        limits = float(beams.search), beams.max_active, float(beams.lattice)
        return map_threads(
            lambda b: near_paths(graph, values[b, : ends[b]], *limits), range(len(ends))
        )

    def state_scores(self, lattice: Fsa, log_semiring: bool) -> tuple[np.ndarray, np.ndarray]:
        return _state_scores(
            lattice.sources, lattice.targets, lattice.scores, lattice.states, log_semiring
        )

    def best_path(self, lattice: Fsa) -> np.ndarray:
        onward = lattice.scores + self.state_scores(lattice, False)[1][lattice.targets]
        return _follow_best(lattice.offsets, lattice.targets, onward)

    def matches(self, lattices: PushedLattices, chosen: np.ndarray, pattern: Pattern) -> np.ndarray:
        return composition.matches(lattices, chosen, pattern)


def choose_engine(name: str, device: torch.device) -> Engine:
    """`k2`, `builtin`, or `auto`, which takes k2 on CUDA if it imports."""
    if name not in ("auto", "k2", "builtin"):
        raise InputError(f"engine must be auto, k2 or builtin, not {name!r}")
    engine: Engine = BuiltinEngine()
    if name == "k2" or (name == "auto" and device.type == "cuda"):
        try:
            from sslspeech.fsa.k2_engine import K2Engine

            engine = K2Engine()
        except (ImportError, OSError) as error:
            if name == "k2":
                raise InputError(
                    f"k2 does not import ({error}); `sslspeech doctor` says which build to "
                    "install, and the builtin engine needs none"
                ) from None
    return engine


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
