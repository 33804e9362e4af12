"""The engine on k2, which works in batches on a device.

On CUDA, k2 numbers the states of an intersection by a race. Nothing that leaves this module
depends on those numbers.
"""

import logging
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any

import k2
import numpy as np
import torch
from torch import Tensor

from sslspeech.fsa.engines import factor_automata
from sslspeech.fsa.engines.builtin import BuiltinEngine
from sslspeech.fsa.engines.factor_automata import FsaVector
from sslspeech.fsa.engines.interface import Beams, StateScores
from sslspeech.fsa.graphs.arcs import FINAL, Fsa
from sslspeech.fsa.lattice.composition import PushedLattices, QueryFsa
from sslspeech.fsa.trellis.beam_search import Links
from sslspeech.runtime.devices import CPU

log = logging.getLogger(__name__)

MIN_ACTIVE = 30
# k2 allocates up to 64 bytes for each state that may be active in each utterance of a search.
ACTIVE_AT_ONCE = 1 << 21
PAIRS_AT_ONCE = 1 << 21  # Of a lattice's arc and a query's state, in one composition.
TIE = 1e-6  # Between the log-weights of two matches.

# k2 keeps attributes through autograd, whose version counters an inference tensor lacks.
with_version_counters = torch.inference_mode(False)


def to_k2(fsas: FsaVector, device: torch.device) -> Any:
    """k2's vector, whose attribute `arc_index` follows each arc through operations."""
    columns = (fsas.sources, fsas.targets, fsas.labels, fsas.scores.astype("f4").view("i4"))
    arcs, by_fsa, by_state = (
        torch.from_numpy(x.astype(np.int32)).to(device)
        for x in (np.stack(columns, 1), fsas.firsts, fsas.offsets)
    )
    shape = k2.ragged.create_ragged_shape2(by_fsa, None, int(fsas.firsts[-1]))
    shape = shape.compose(k2.ragged.create_ragged_shape2(by_state, None, len(arcs)))
    converted = k2.Fsa(k2.fsa.RaggedArc(shape, arcs))
    converted.arc_index = torch.arange(len(arcs), dtype=torch.int32, device=device)
    return converted


@lru_cache(maxsize=2)
def _on_device(fsa: Fsa, device: torch.device) -> Any:
    return to_k2(FsaVector.of([fsa]), device)


class K2Engine:
    """See `Engine`."""

    name = "k2"
    with_cuda = bool(k2.with_cuda)

    def __init__(self) -> None:
        self.fallbacks = 0

    @with_version_counters
    def search(self, graph: Fsa, scores: Tensor, lengths: Tensor, beams: Beams) -> list[Links]:
        most = max(2, min(beams.max_active, graph.states + 1))
        results: dict[int, Links | None] = {}
        longest_first = lengths.argsort(descending=True)  # As k2 wants them.
        values = scores.detach().to(torch.float32, copy=scores.is_inference()).contiguous()
        for order in longest_first.split(max(1, ACTIVE_AT_ONCE // most)):
            segments = torch.stack([order, 0 * order, lengths[order]], 1).int()
            found = k2.intersect_dense_pruned(
                _on_device(graph, scores.device),
                k2.DenseFsaVec(values, segments),
                *(beams.search, beams.lattice, min(MIN_ACTIVE, most - 1), most),
                frame_idx_name="frame",
            )
            results.update(zip(order.tolist(), _links(graph, found), strict=True))

        # Where no path ended, not every k2 can return a partial one.
        if empty := [b for b, links in results.items() if links is None]:
            self.fallbacks += len(empty)
            log.warning(
                "k2 found no whole path for %d of %d utterances, so the builtin engine searches "
                "them again (%d so far); a wider beam may help",
                *(len(empty), len(results), self.fallbacks),
            )
            again = BuiltinEngine().search(graph, scores[empty], lengths[empty], beams)
            results.update(zip(empty, again, strict=True))
        return [links for b in range(len(results)) if (links := results[b])]

    @with_version_counters
    def state_scores(
        self, lattices: Sequence[Fsa], log_semiring: bool, device: torch.device = CPU
    ) -> list[StateScores]:
        fsas = FsaVector.of(lattices)
        both = torch.stack(_state_scores(to_k2(fsas, device), log_semiring)).cpu().numpy()
        return [StateScores(*own.copy()) for own in np.split(both, fsas.firsts[1:-1], 1)]

    @with_version_counters
    def matches(
        self,
        lattices: PushedLattices,
        chosen: np.ndarray,
        pattern: QueryFsa,
        device: torch.device = CPU,
    ) -> np.ndarray:
        query = k2.arc_sort(to_k2(FsaVector.of([factor_automata.of_query(pattern)]), device))
        del query.arc_index
        first_arcs = lattices.arcs.offsets[lattices.firsts].astype(np.int64)
        pairs = np.diff(first_arcs)[chosen].cumsum() * len(pattern.finals)
        found = [np.zeros((0, 3))]
        for part in np.split(chosen, 1 + np.flatnonzero(np.diff(pairs // PAIRS_AT_ONCE))):
            if len(part):
                factors, times = factor_automata.of_lattices(lattices, part, len(pattern.offsets))
                found.append(_matches(to_k2(factors, device), times, query))
        return np.concatenate(found)


def _state_scores(fsas: Any, log_semiring: bool) -> tuple[Tensor, Tensor]:
    options = {"use_double_scores": True, "log_semiring": log_semiring}
    return fsas.get_forward_scores(**options), fsas.get_backward_scores(**options)


def _matches(factors: Any, times: np.ndarray, query: Any) -> np.ndarray:
    """Of equally good matches, this gives the earliest start and the earliest end."""
    count = factors.shape[0]
    only_query = torch.zeros(count, dtype=torch.int32, device=factors.device)
    composed = k2.connect(k2.intersect_device(query, factors, only_query, sorted_match_a=True))
    if not composed.num_arcs:
        return np.zeros((count, 3))
    composed = k2.top_sort(composed)
    totals = composed.get_tot_scores(use_double_scores=True, log_semiring=True).exp()
    on_best = composed.get_arc_post(use_double_scores=True, log_semiring=False) > -TIE

    shape = composed.arcs.shape()
    owners = shape.row_ids(1)[shape.row_ids(2).long()]
    columns = torch.stack([owners, composed.arc_index, composed.labels])[:, on_best]
    owners, arcs, labels = columns.cpu().numpy()
    spans = np.full((count, 2), np.inf)
    np.minimum.at(spans, (owners, (labels == FINAL).astype(int)), times[arcs])
    return np.column_stack([totals.cpu().numpy(), np.nan_to_num(spans, posinf=0.0)])


def _links(graph: Fsa, found: Any) -> Iterator[Links | None]:
    """Those of each lattice of a search; None for an empty one."""
    found = k2.connect(found.to("cpu"))
    shape = found.arcs.shape()
    bounds = shape.row_splits(2)[shape.row_splits(1).long()].tolist()
    arcs, frames = (x.numpy().astype(np.int64) for x in (found.arc_index, found.frame))
    for first, last in pairwise(bounds):
        yield links_of(graph, arcs[first:last], frames[first:last]) if first < last else None


def links_of(graph: Fsa, arcs: np.ndarray, frames: np.ndarray) -> Links:
    """From the graph's arcs that are taken at these frames, in any order.

    Nodes are numbered by their frame, and then by their state in the graph.
    """
    order = np.lexsort((arcs, frames))
    arcs, frames = arcs[order], frames[order]
    nodes = [frames << 32 | graph.sources[arcs], frames + 1 << 32 | graph.targets[arcs]]
    sources, targets = np.unique(nodes, return_inverse=True)[1].reshape(2, -1)
    return Links(sources, targets, arcs, frames)
