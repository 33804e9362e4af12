"""Sums over lattices in Triton: a program per lattice and direction, with the state loop inside."""

from collections.abc import Sequence

import numpy as np
import triton.language as tl
from torch import Tensor

from sslspeech.fsa.graphs.arcs import Fsa, arc_offsets
from sslspeech.runtime.devices import send
from sslspeech.runtime.triton_kernel import NO_PATH, Kernel

ARCS = tl.constexpr(128)


def arc_posteriors(lattices: Sequence[Fsa], scores: Tensor) -> tuple[Tensor, Tensor]:
    """See `arc_posteriors.arc_posteriors`.

    The backward pass is a forward pass over mirror images of the lattices, which follow them.
    """
    sizes = np.array([x.states for x in lattices])
    owners = np.repeat(np.arange(len(sizes)), [len(x.sources) for x in lattices])
    firsts, mirror = np.append(0, np.append(sizes, sizes[::-1]).cumsum()), 2 * sizes.sum() - 1
    sources = np.concatenate([x.sources for x in lattices]) + firsts[owners]
    targets = np.concatenate([x.targets for x in lattices]) + firsts[owners]
    origins, goals = np.append(sources, mirror - targets), np.append(targets, mirror - sources)
    order = goals.argsort(kind="stable")
    layout = firsts, arc_offsets(goals[order], mirror + 1), origins[order], order % len(owners)

    sums, device = scores.new_zeros(mirror + 1), scores.device
    _sum_states((2 * len(sizes),), sums, scores.contiguous(), *(send(x, device) for x in layout))
    totals = sums[send(firsts[1 : len(sizes) + 1] - 1, device)]
    forward, backward = sums[send(origins, device)].view(2, -1)
    shifts = totals.nan_to_num(neginf=0.0)[send(owners, device)]
    return totals, (forward + scores + backward - shifts).exp()


@Kernel
def _sum_states(
    sums: tl.tensor,
    scores: tl.tensor,
    firsts: tl.tensor,
    offsets: tl.tensor,
    origins: tl.tensor,
    arcs: tl.tensor,
) -> None:
    """Write to `sums` the log-sum of the paths from one lattice's first state to each other."""
    own = firsts + tl.program_id(0)
    for state in range(tl.load(own) + 1, tl.load(own + 1)):
        peak, mass = tl.full([], NO_PATH, tl.float64), tl.full([], 0.0, tl.float64)
        end = tl.load(offsets + state + 1)
        for first in range(tl.load(offsets + state), end, ARCS):
            block = first + tl.arange(0, ARCS)
            real = block < end
            values = tl.load(sums + tl.load(origins + block, real, 0), real, NO_PATH)
            values += tl.load(scores + tl.load(arcs + block, real, 0), real, 0.0)
            higher = tl.maximum(peak, tl.max(values, 0))
            shift = tl.where(higher > NO_PATH, higher, 0.0)
            mass = mass * tl.exp(peak - shift) + tl.sum(tl.exp(values - shift), 0)
            peak = higher
        tl.store(sums + state, peak + tl.log(mass))
        tl.debug_barrier()
