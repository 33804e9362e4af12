"""Forward-backward and Viterbi in Triton: a program per utterance, with the frame loop inside.

Each state gathers from its own arcs, so no two threads add to one place. Like the tensor form,
this prunes nothing and sums logarithms in float64.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from sslspeech.fsa.graphs.arcs import FINAL, Fsa
from sslspeech.runtime.devices import send
from sslspeech.runtime.triton_kernel import NO_PATH, Kernel, blocks

# A tile holds a few arcs each of a block of groups. Loops cover more groups, and more arcs.
GROUPS, SLOTS = tl.constexpr(128), tl.constexpr(4)
NO_ARC = tl.constexpr(2**31 - 1)


class _GroupedArcs(NamedTuple):
    """Arcs in groups: group g has those from `offsets[g]` up to `offsets[g + 1]`.

    Attributes:
        depths: For each block of groups, the most arcs that one of them has.
        ends: The state from which each arc gathers.
    """

    offsets: Tensor
    depths: Tensor
    ends: Tensor
    labels: Tensor
    weights: Tensor


class _Batch:
    """The arcs of a batch's graphs on the host, but for the final ones."""

    def __init__(self, graphs: Sequence[Fsa], scores: Tensor, lengths: Tensor) -> None:
        self.device, self.size = scores.device, len(graphs)
        self.states = GROUPS.value * blocks(max(graph.states for graph in graphs), GROUPS)
        self.lengths = send(lengths.clamp(0, scores.shape[1]).int(), self.device)
        counts = np.array([len(graph.labels) for graph in graphs])
        owners = np.repeat(np.arange(self.size), counts)
        numbers = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
        sources, targets, labels, weights = (
            np.concatenate([getattr(graph, name) for graph in graphs])
            for name in ("sources", "targets", "labels", "scores")
        )
        spoken = labels != FINAL
        self._finals = (owners[~spoken], sources[~spoken]), weights[~spoken]
        self.owners, self.numbers, self.sources, self.targets, self.labels, self.weights = (
            x[spoken] for x in (owners, numbers, sources, targets, labels, weights)
        )

    def endings(self, combine: np.ufunc) -> np.ndarray:
        """[B, states]: each state's final weights, combined."""
        endings = np.full((self.size, self.states), -np.inf)
        combine.at(endings, *self._finals)
        return endings

    def grouped(
        self, groups: np.ndarray, count: int, ends: np.ndarray
    ) -> tuple[_GroupedArcs, np.ndarray]:
        """The arcs in `count` groups for each graph, and their order.

        `groups` and `ends` are [A], or [2, A] to have each arc in two groups.
        """
        keys = (self.owners * count + groups).ravel()
        order, sizes = keys.argsort(kind="stable"), np.bincount(keys, minlength=self.size * count)
        arcs = order % max(1, len(self.owners))
        offsets, depths = np.append(0, sizes.cumsum()), sizes.reshape(-1, GROUPS.value).max(1)
        indices = (offsets, depths, ends.ravel()[order], self.labels[arcs])
        arrays = *(x.astype(np.int32) for x in indices), self.weights[arcs].astype(np.float64)
        return _GroupedArcs(*(send(x, self.device) for x in arrays)), arcs


def forward_backward(
    graphs: Sequence[Fsa], scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """See `trellis.forward_backward`. The two directions run side by side."""
    batch, scores = _Batch(graphs, scores, lengths), scores.detach().contiguous()
    (size, frames, columns), states = scores.shape, batch.states
    sizes = frames, columns, states
    beginnings = np.where(np.arange(states) == 0, 0.0, np.full((size, 1), -np.inf))
    sums = scores.new_empty(size, 2, frames + 1, states, dtype=torch.float64)
    sums[:, :, 0] = send(np.stack([beginnings, batch.endings(np.logaddexp)], 1), batch.device)
    totals = sums.new_empty(size)
    groups, ends = [batch.targets, states + batch.sources], [batch.sources, batch.targets]
    arcs, _ = batch.grouped(np.stack(groups), 2 * states, np.stack(ends))
    _sum_paths((size, 2), sums, totals, scores, batch.lengths, *arcs, *sizes)

    occupancy, width = torch.zeros_like(scores), blocks(columns, GROUPS)
    arcs, order = batch.grouped(batch.labels, width * GROUPS.value, batch.sources)
    targets = send(batch.targets[order].astype(np.int32), batch.device)
    _posteriors(
        (frames, size, width),
        *(occupancy, sums, totals, scores, batch.lengths, targets, *arcs, *sizes),
    )
    return totals, occupancy


def viterbi(graphs: Sequence[Fsa], scores: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """See `trellis.viterbi`."""
    batch, scores = _Batch(graphs, scores, lengths), scores.detach().contiguous()
    (size, frames, columns), states = scores.shape, batch.states
    bests = send(np.stack([batch.endings(np.maximum)] * 2, 1), batch.device)
    totals, paths = bests.new_empty(size), bests.new_zeros(size, frames, dtype=torch.long)
    ways = paths.new_empty(size, frames, states, dtype=torch.int32)
    arcs, order = batch.grouped(batch.sources, states, batch.targets)
    numbers = send(batch.numbers[order], batch.device)
    _best_paths(
        (size,),
        *(bests, ways, totals, paths, scores, batch.lengths, numbers, *arcs),
        *(frames, columns, states),
    )
    return totals, paths


@triton.jit
def _tile(
    firsts: tl.tensor,
    slot: tl.tensor,
    ends: tl.tensor,
    labels: tl.tensor,
    weights: tl.tensor,
    frame: tl.tensor,
    known: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """The arcs from number `slot` of each group whose offset is at `firsts`, [GROUPS, SLOTS].

    Also each one's weight, plus its score in `frame`, plus what is `known` of its other end.
    """
    arcs = tl.load(firsts)[:, None] + slot + tl.arange(0, SLOTS)[None, :]
    real = arcs < tl.load(firsts + 1)[:, None]
    score = tl.load(frame + tl.load(labels + arcs, real, 0), real, 0.0).to(tl.float64)
    rest = tl.load(known + tl.load(ends + arcs, real, 0), real, NO_PATH)
    return arcs, tl.load(weights + arcs, real, 0.0) + score + rest


@Kernel
def _sum_paths(
    sums: tl.tensor,
    totals: tl.tensor,
    scores: tl.tensor,
    lengths: tl.tensor,
    offsets: tl.tensor,
    depths: tl.tensor,
    ends: tl.tensor,
    labels: tl.tensor,
    weights: tl.tensor,
    frames: int,
    columns: int,
    states: int,
) -> None:
    """Write α after the first n frames to `sums[b, 0, n]`, or β of the last n to `[b, 1, n]`."""
    b, backward = tl.program_id(0).to(tl.int64), tl.program_id(1) == 1
    own, length = 2 * b + tl.program_id(1), tl.load(lengths + b)
    known = sums + own * (frames + 1) * states
    for step in range(length):
        frame = scores + (b * frames + tl.where(backward, length - 1 - step, step)) * columns
        for first in range(0, states, GROUPS):
            block = first + tl.arange(0, GROUPS)
            peak = tl.full([GROUPS], NO_PATH, tl.float64)
            mass = tl.full([GROUPS], 0.0, tl.float64)
            for slot in range(0, tl.load(depths + (own * states + first) // GROUPS), SLOTS):
                firsts = offsets + own * states + block
                _arcs, values = _tile(firsts, slot, ends, labels, weights, frame, known)
                higher = tl.maximum(peak, tl.max(values, 1))
                shift = tl.where(higher > NO_PATH, higher, 0.0)
                mass = mass * tl.exp(peak - shift) + tl.sum(tl.exp(values - shift[:, None]), 1)
                peak = higher
            tl.store(known + states + block, peak + tl.log(mass))
        known += states
        tl.debug_barrier()
    tl.store(totals + b, tl.load(known), backward)


@Kernel
def _posteriors(
    occupancy: tl.tensor,
    sums: tl.tensor,
    totals: tl.tensor,
    scores: tl.tensor,
    lengths: tl.tensor,
    targets: tl.tensor,
    offsets: tl.tensor,
    depths: tl.tensor,
    sources: tl.tensor,
    labels: tl.tensor,
    weights: tl.tensor,
    frames: int,
    columns: int,
    states: int,
) -> None:
    """For one frame and a block of columns, the sum of the posteriors of each column's arcs."""
    t, b = tl.program_id(0), tl.program_id(1).to(tl.int64)
    length, total = tl.load(lengths + b), tl.load(totals + b)
    if (t < length) & (total > NO_PATH):
        own, row = b * tl.num_programs(2) + tl.program_id(2), (b * frames + t) * columns
        alpha = sums + (2 * b * (frames + 1) + t) * states
        beta = sums + ((2 * b + 1) * (frames + 1) + length - 1 - t) * states
        firsts = offsets + own * GROUPS + tl.arange(0, GROUPS)
        mass = tl.full([GROUPS], 0.0, tl.float64)
        for slot in range(0, tl.load(depths + own), SLOTS):
            arcs, values = _tile(firsts, slot, sources, labels, weights, scores + row, alpha)
            reached = values > NO_PATH
            onward = tl.load(beta + tl.load(targets + arcs, reached, 0), reached, NO_PATH)
            mass += tl.sum(tl.exp(values + onward - total), 1)
        block = tl.program_id(2) * GROUPS + tl.arange(0, GROUPS)
        tl.store(occupancy + row + block, mass.to(occupancy.dtype.element_ty), block < columns)


@Kernel
def _best_paths(
    bests: tl.tensor,
    ways: tl.tensor,
    totals: tl.tensor,
    paths: tl.tensor,
    scores: tl.tensor,
    lengths: tl.tensor,
    numbers: tl.tensor,
    offsets: tl.tensor,
    depths: tl.tensor,
    targets: tl.tensor,
    labels: tl.tensor,
    weights: tl.tensor,
    frames: int,
    columns: int,
    states: int,
) -> None:
    """Find each state's best way on, from the last frame to the first, and then follow them.

    The two rows of `bests[b]` take turns. Of equal arcs, the first is taken.
    """
    b = tl.program_id(0).to(tl.int64)
    length = tl.load(lengths + b)
    for step in range(length):
        row, known = b * frames + length - 1 - step, bests + (2 * b + step % 2) * states
        for first in range(0, states, GROUPS):
            block = first + tl.arange(0, GROUPS)
            best, way = tl.full([GROUPS], NO_PATH, tl.float64), tl.full([GROUPS], 0, tl.int32)
            for slot in range(0, tl.load(depths + (b * states + first) // GROUPS), SLOTS):
                firsts, frame = offsets + b * states + block, scores + row * columns
                arcs, values = _tile(firsts, slot, targets, labels, weights, frame, known)
                peak = tl.max(values, 1)
                at_peak = tl.min(tl.where(values == peak[:, None], arcs, NO_ARC), 1)
                way, best = tl.where(peak > best, at_peak, way), tl.where(peak > best, peak, best)
            tl.store(bests + (2 * b + (step + 1) % 2) * states + block, best)
            tl.store(ways + row * states + block, way)
        tl.debug_barrier()

    total, state = tl.load(bests + (2 * b + length % 2) * states), tl.full([], 0, tl.int32)
    tl.store(totals + b, total)
    for t in range(tl.where(total > NO_PATH, length, 0)):
        arc = tl.load(ways + (b * frames + t) * states + state)
        tl.store(paths + b * frames + t, tl.load(numbers + arc))
        state = tl.load(targets + arc)
