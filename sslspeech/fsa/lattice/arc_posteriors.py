"""Sums over a batch of lattices whose arcs' scores are on a device, and stay there.

Every arc must lead to a state with a higher number.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sslspeech.fsa.engines.builtin import BuiltinEngine
from sslspeech.fsa.graphs.arcs import Fsa
from sslspeech.runtime.devices import send
from sslspeech.runtime.fused import FusedOperation


def arc_posteriors(lattices: Sequence[Fsa], scores: Tensor) -> tuple[Tensor, Tensor]:
    """Return each lattice's log-sum over paths [B], and each arc's posterior [A].

    `scores` [A], in float64, stand in for the lattices' own, one lattice after another. The arcs
    of a lattice without a path have a posterior of 0.
    """
    return LATTICE_SUMS.on(scores.device)(lattices, scores)


def compiled_arc_posteriors(lattices: Sequence[Fsa], scores: Tensor) -> tuple[Tensor, Tensor]:
    """Compute `arc_posteriors` on the CPU.

    There is no form in tensor code, which would need several operations for each state.
    """
    parts = np.split(scores.cpu().numpy(), np.cumsum([len(x.sources) for x in lattices]))
    scored = [replace(fsa, scores=part) for fsa, part in zip(lattices, parts, strict=False)]
    sums = BuiltinEngine().state_scores(scored, True)
    totals = np.array([forward[-1] for forward, _ in sums])
    shifts = np.where(totals > -np.inf, totals, 0.0)
    posteriors = [
        np.exp(forward[fsa.sources] + fsa.scores + backward[fsa.targets] - shift)
        for fsa, (forward, backward), shift in zip(scored, sums, shifts, strict=True)
    ]
    return send(totals, scores.device), send(np.concatenate(posteriors), scores.device)


def _example(device: torch.device, frames: int) -> tuple[list[Fsa], Tensor]:
    """Return random lattices, one with more arcs into a state than a kernel's block holds."""
    random = np.random.default_rng(0)
    lattices = []
    for states, arcs in ((frames + 2, 6 * frames), (3, 400)):
        sources = np.sort(np.append(np.arange(states - 1), random.integers(states - 1, size=arcs)))
        targets = np.minimum(sources + random.integers(1, 4, len(sources)), states - 1)
        ends = sources.astype(np.int32), targets.astype(np.int32)
        lattices.append(
            Fsa(states, *ends, np.zeros_like(ends[0]), random.normal(size=len(sources)))
        )
    return lattices, send(np.concatenate([x.scores for x in lattices]), device)


LATTICE_SUMS = FusedOperation(
    "lattice sums",
    compiled_arc_posteriors,
    "sslspeech.fsa.lattice.posteriors_triton:arc_posteriors",
    _example,
)
