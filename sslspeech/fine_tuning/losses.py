"""The losses of fine-tuning: frame cross-entropy, and lattice-free MMI on the project's trellis."""

from collections.abc import Sequence

import torch
from torch import Tensor

from sslspeech.fsa import trellis
from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.models.hmm import pdf_table, with_transitions
from sslspeech.runtime.devices import send


def cross_entropy(log_posteriors: Tensor, states: Tensor, weights: Tensor) -> Tensor:
    """Return the weighted sum over frames of minus the log posterior of each one's aligned state.

    Args:
        log_posteriors: [B, T, tied states].
        states: [B, T], the aligned ones.
        weights: [B, T], which are zero on padding.
    """
    return -(log_posteriors.gather(2, states[..., None])[..., 0] * weights).sum()


def mmi_objective(
    emissions: Tensor,
    transitions: Tensor,
    lengths: Tensor,
    numerators: Sequence[HmmGraph],
    denominator: HmmGraph,
) -> Tensor:
    """Return the log posterior of each transcript among all phone sequences, [B] in float64.

    It is never positive, provided that each numerator is a part of the denominator. It is zero, and
    has no gradient, for an utterance that its numerator cannot cover.

    Args:
        emissions: [B, T, tied states] in float32 or float64, already scaled.
        transitions: [tied states, 2], the scaled scores of staying in a state and of entering it.
        lengths: [B], on the CPU.
    """
    said = _log_likelihood(emissions, transitions, lengths, numerators)
    anything = _log_likelihood(emissions, transitions, lengths, [denominator] * len(numerators))
    return torch.where(said.isfinite(), said - anything, 0.0)


def _log_likelihood(
    emissions: Tensor, transitions: Tensor, lengths: Tensor, graphs: Sequence[HmmGraph]
) -> Tensor:
    pdfs = send(pdf_table(graphs), emissions.device)
    used = emissions.gather(2, pdfs[:, None].expand(-1, emissions.shape[1], -1))
    scores = with_transitions(used, transitions, pdfs)
    return trellis.log_likelihood([graph.fsa for graph in graphs], scores, lengths)
