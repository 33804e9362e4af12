"""The engine on k2, which searches on the device that holds the scores."""

from functools import lru_cache
from typing import Any

import k2
import numpy as np
import torch
from torch import Tensor

from sslspeech.fsa.beam_search import Links
from sslspeech.fsa.engine import Beams, BuiltinEngine
from sslspeech.fsa.graph import Fsa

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


def _in_time_order(
    sources: np.ndarray, targets: np.ndarray, arcs: np.ndarray, frames: np.ndarray
) -> Links:
    times = np.zeros(targets.max() + 1, np.int64)
    times[targets] = frames + 1
    renumbered = times.argsort(kind="stable").argsort()
    order = renumbered[sources].argsort(kind="stable")
    return Links(renumbered[sources][order], renumbered[targets][order], arcs[order], frames[order])
