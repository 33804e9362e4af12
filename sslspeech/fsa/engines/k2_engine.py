"""The engine on k2, which searches on the device that holds the scores."""

from functools import lru_cache
from typing import Any

import k2
import numpy as np
import torch
from torch import Tensor

from sslspeech.fsa.engines.builtin import BuiltinEngine
from sslspeech.fsa.engines.interface import Beams
from sslspeech.fsa.graphs.arcs import FINAL, SILENCE_WORD, Fsa
from sslspeech.fsa.lattice.composition import PushedLattices, QueryFsa
from sslspeech.fsa.lattice.factors import PushedLattice
from sslspeech.fsa.trellis.beam_search import Links

MIN_ACTIVE = 30


def to_k2(fsa: Fsa) -> Any:
    """A vector of one k2 FSA, whose attribute `arc_index` follows each arc through operations."""
    columns = (fsa.sources, fsa.targets, fsa.labels, fsa.scores.astype(np.float32).view(np.int32))
    converted = k2.Fsa(torch.from_numpy(np.stack(columns, 1).astype(np.int32)))
    converted.arc_index = torch.arange(len(fsa.labels), dtype=torch.int32)
    return k2.create_fsa_vec([converted])


@lru_cache(maxsize=2)
def _on_device(fsa: Fsa, device: torch.device) -> Any:
    return to_k2(fsa).to(device)


class K2Engine:
    """See `Engine`."""

    name = "k2"

    def search(self, graph: Fsa, scores: Tensor, lengths: Tensor, beams: Beams) -> list[Links]:
        order = lengths.argsort(descending=True)  # As k2 wants them.
        segments = torch.stack([order, 0 * order, lengths[order]], 1).int()
        dense = k2.DenseFsaVec(scores.detach().float().contiguous(), segments)
        found = k2.intersect_dense_pruned(
            _on_device(graph, scores.device),
            dense,
            beams.search,
            beams.lattice,
            min(MIN_ACTIVE, beams.max_active - 1),
            beams.max_active,
            frame_idx_name="frame",
        )
        found = k2.connect(found.to("cpu"))
        shape = found.arcs.shape()
        bounds = shape.row_splits(2)[shape.row_splits(1).long()].numpy()
        arcs = found.arcs.values().numpy()
        columns = np.stack([arcs[:, 0], arcs[:, 1], found.arc_index.numpy(), found.frame.numpy()])

        results = {}
        for b, first, last in zip(order.tolist(), bounds[:-1], bounds[1:], strict=True):
            if first < last:
                results[b] = _in_time_order(*columns[:, first:last].astype(np.int64))
            else:  # No path ended, and not every k2 can return a partial one.
                (results[b],) = BuiltinEngine().search(
                    graph, scores[b : b + 1], lengths[b : b + 1], beams
                )
        return [results[b] for b in range(len(results))]

    def state_scores(self, lattice: Fsa, log_semiring: bool) -> tuple[np.ndarray, np.ndarray]:
        converted = to_k2(lattice)
        forward = converted.get_forward_scores(use_double_scores=True, log_semiring=log_semiring)
        backward = converted.get_backward_scores(use_double_scores=True, log_semiring=log_semiring)
        return forward.numpy(), backward.numpy()

    def best_path(self, lattice: Fsa) -> np.ndarray:
        return np.asarray(k2.shortest_path(to_k2(lattice), use_double_scores=True).arc_index.long())

    def matches(
        self, lattices: PushedLattices, chosen: np.ndarray, pattern: QueryFsa
    ) -> np.ndarray:
        query, found = k2.arc_sort(to_k2(_query_fsa(pattern))), np.zeros((len(chosen), 3))
        del query.arc_index
        for row, index in zip(found, chosen, strict=True):
            factors = _factor_fsa(lattices.one(index), len(pattern.offsets))
            composed = k2.intersect(
                k2.arc_sort(to_k2(factors)), query, treat_epsilons_specially=False
            )
            composed = k2.top_sort(k2.connect(composed))
            if composed.num_arcs:
                path = k2.shortest_path(composed, use_double_scores=True).arc_index.long().numpy()
                states = np.array([factors.targets[path[0]], factors.sources[path[-1]]]) - 1
                row[0] = composed.get_tot_scores(use_double_scores=True, log_semiring=True).exp()
                row[1:] = lattices.times[lattices.firsts[index] + states]
        return found


def _factor_fsa(lattice: PushedLattice, entering: int) -> Fsa:
    """A new start leads to every state with its forward weight, and every state to a new end."""
    states = np.arange(1, len(lattice.masses) + 1)
    sources, labels = states.repeat(np.diff(lattice.offsets)), lattice.labels.clip(min=SILENCE_WORD)
    return _sorted_fsa(
        len(states) + 2,
        (0, states, entering, lattice.masses),
        (sources, lattice.targets + 1, labels, lattice.probabilities),
        (states, len(states) + 1, FINAL, 1.0),
    )


def _query_fsa(pattern: QueryFsa) -> Fsa:
    """Each state has a twin for after a pause, which cannot end the match."""
    count = len(pattern.finals)
    labels = np.repeat(np.arange(len(pattern.offsets) - 1), np.diff(pattern.offsets))
    sources, targets = pattern.sources + 1, pattern.targets + 1
    inner, later = np.arange(2, count + 1), pattern.sources > 0
    return _sorted_fsa(
        2 * count + 2,
        (0, 1, len(pattern.offsets), 1.0),
        (sources, targets, labels, pattern.weights),
        (sources[later] + count, targets[later], labels[later], pattern.weights[later]),
        (inner, inner + count, SILENCE_WORD, 1.0),
        (inner + count, inner + count, SILENCE_WORD, 1.0),
        (inner, 2 * count + 1, FINAL, pattern.finals[1:]),
    )


def _sorted_fsa(states: int, *groups: tuple[Any, Any, Any, Any]) -> Fsa:
    """From groups of sources, targets, labels and probabilities, which broadcast."""
    arcs = np.concatenate([np.column_stack(np.broadcast_arrays(*group)) for group in groups])
    arcs = arcs[arcs[:, 3] > 0]
    arcs = arcs[arcs[:, 0].argsort(kind="stable")]
    sources, targets, labels = arcs[:, :3].T.astype(np.int32)
    return Fsa(states, sources, targets, labels, np.log(arcs[:, 3]))


def _in_time_order(
    sources: np.ndarray, targets: np.ndarray, arcs: np.ndarray, frames: np.ndarray
) -> Links:
    times = np.zeros(targets.max() + 1, np.int64)
    times[targets] = frames + 1
    renumbered = times.argsort(kind="stable").argsort()
    order = renumbered[sources].argsort(kind="stable")
    return Links(renumbered[sources][order], renumbered[targets][order], arcs[order], frames[order])
