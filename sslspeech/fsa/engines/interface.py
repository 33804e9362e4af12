"""What an engine does: it searches graphs, scores lattices and composes queries."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from torch import Tensor

from sslspeech.fsa.graphs.arcs import Fsa
from sslspeech.fsa.lattice.composition import PushedLattices, QueryFsa
from sslspeech.fsa.trellis.beam_search import Links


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

    def matches(
        self, lattices: PushedLattices, chosen: np.ndarray, pattern: QueryFsa
    ) -> np.ndarray:
        """[chosen, 3]: the pattern's expected count in each, and its best match's start and end."""
