"""Arrays of arcs to and from a single `k2.Fsa`. k2 is imported only when one is asked for."""

from typing import Any, NamedTuple

import numpy as np
import torch

from sslspeech.errors import InputError


class Arcs(NamedTuple):
    """The columns of an acceptor's arcs, [A] each."""

    sources: np.ndarray
    targets: np.ndarray
    labels: np.ndarray
    scores: np.ndarray


def to_k2(sources: np.ndarray, targets: np.ndarray, labels: np.ndarray, scores: np.ndarray) -> Any:
    """Return the `k2.Fsa` of arcs that are sorted by source. It keeps the scores in float32."""
    try:
        import k2
    except ImportError as error:
        raise InputError(f"this needs k2, built for your torch: {error}") from None
    columns = (sources, targets, labels, scores.astype(np.float32).view(np.int32))
    return k2.Fsa(torch.from_numpy(np.stack(columns, 1).astype(np.int32)))


def fsa_of(fsa: Any) -> Arcs:
    """Return the arcs of a `k2.Fsa`, which may also be a vector of one."""
    if len(fsa.shape) == 3 and fsa.shape[0] != 1:
        raise InputError(f"this is a vector of {fsa.shape[0]} FSAs; convert each, as fsas[i]")
    if not fsa.num_arcs:
        raise InputError("this FSA has no arc")
    sources, targets, labels = fsa.arcs.values()[:, :3].cpu().numpy().T.copy()
    return Arcs(sources, targets, labels, fsa.scores.detach().cpu().double().numpy())
