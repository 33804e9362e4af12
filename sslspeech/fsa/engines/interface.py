"""What an engine does: it searches graphs, scores lattices and composes queries."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from sslspeech.fsa.graphs.arcs import Fsa
from sslspeech.fsa.lattice.composition import PushedLattices, QueryFsa
from sslspeech.fsa.trellis.beam_search import Links
from sslspeech.runtime.devices import CPU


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


class StateScores(NamedTuple):
    """The log-sum (or else the best) of the paths to each state, and of those from it."""

    forward: np.ndarray
    backward: np.ndarray


class Engine(Protocol):
    """Searches graphs, and scores acyclic ones whose states are in topological order.

    One that can work on a GPU does so on that of the scores, or on `device`.

    Attributes:
        fallbacks: How many utterances it has left to the builtin engine.
    """

    name: str
    fallbacks: int

    def search(self, graph: Fsa, scores: Tensor, lengths: Tensor, beams: Beams) -> list[Links]:
        """The paths near the best, for each utterance of `scores` [B, T, C]."""

    def state_scores(
        self, lattices: Sequence[Fsa], log_semiring: bool, device: torch.device = CPU
    ) -> list[StateScores]:
        """Those of each lattice."""

    def matches(
        self,
        lattices: PushedLattices,
        chosen: np.ndarray,
        pattern: QueryFsa,
        device: torch.device = CPU,
    ) -> np.ndarray:
        """[chosen, 3]: the pattern's expected count in each, and its best match's start and end."""
