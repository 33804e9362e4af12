"""Forward-backward, Viterbi and the sequence losses, on anyone's scores of an HMM's states."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sslspeech.errors import InputError
from sslspeech.fsa import trellis
from sslspeech.fsa.graphs.arcs import Fsa, HmmGraph
from sslspeech.models.checks import require_tensors, with_nan
from sslspeech.models.hmm_scorer import pdf_table, with_transitions
from sslspeech.runtime.devices import send

Graphs = HmmGraph | Sequence[HmmGraph]


def forward_backward(
    emissions: Tensor, lengths: Tensor, graphs: Graphs, transitions: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Sum over all the paths that each utterance can take through its graph.

    Args:
        emissions: The log score of each state at each frame, [B, T, states], on any device. Half
            precision is raised to float32.
        lengths: Each utterance's number of frames, [B].
        graphs: One for each utterance, or a single one that all of them share.
        transitions: The log scores of staying in each state and of entering it, [states, 2], such
            as `HMM.log_transitions()`. By default they are zero.

    Returns:
        The log-likelihoods [B] in float64, and the states' posteriors [B, T, states]. The former
        have two derivatives, and the latter one. An utterance that its graph cannot cover has a
        log-likelihood of -inf, and posteriors of zero, as padding has. One with a NaN has NaN.

    Raises:
        InputError: If the sizes disagree.

    Examples:
        >>> graph = sslspeech.HmmGraph.from_arcs([(0, 0, 0, 0.0), (0, 0, 1, 0.0)], finals=[0])
        >>> emissions = torch.tensor([[[0.2, 0.6], [0.1, 0.4]]]).log()
        >>> total, posteriors = sslspeech.forward_backward(emissions, torch.tensor([2]), graph)
        >>> round(total.exp().item(), 4), posteriors[0, 0]
        (0.4, tensor([0.2500, 0.7500]))
    """
    graphs = _checked(emissions, lengths, graphs, transitions)
    totals, posteriors = trellis.with_posteriors(*_scored(emissions, graphs, transitions), lengths)
    totals = with_nan(totals, emissions, lengths)
    if transitions is None:
        return totals, posteriors
    by_state = posteriors.unflatten(2, (-1, 2)).sum(3)
    index = send(pdf_table(graphs), emissions.device)[:, None].expand_as(by_state)
    return totals, by_state.new_zeros(emissions.shape).scatter_add_(2, index, by_state)


@torch.no_grad()
def viterbi(
    emissions: Tensor, lengths: Tensor, graphs: Graphs, transitions: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Find each utterance's best path through its graph. It takes what `forward_backward` takes.

    Returns:
        The paths' log scores [B] in float64, and their state at each frame [B, T]. That is -1 on
        padding, and throughout an utterance that has no path.

    Raises:
        InputError: If the sizes disagree.

    Examples:
        >>> graph = sslspeech.HmmGraph.from_arcs([(0, 0, 0, 0.0), (0, 0, 1, 0.0)], finals=[0])
        >>> emissions = torch.tensor([[[0.7, 0.3], [0.1, 0.9], [0.5, 0.5]]]).log()
        >>> sslspeech.viterbi(emissions, torch.tensor([2]), graph)[1].tolist()
        [[0, 1, -1]]
    """
    graphs = _checked(emissions, lengths, graphs, transitions)
    totals, arcs = trellis.viterbi(*_scored(emissions, graphs, transitions), lengths.cpu())
    totals = with_nan(totals, emissions, lengths)
    states_of_arcs = np.zeros((len(graphs), max(1, *(len(x.fsa.labels) for x in graphs))), np.int64)
    for row, graph in zip(states_of_arcs, graphs, strict=True):
        row[: len(graph.fsa.labels)] = graph.arc_states
    states = send(states_of_arcs, arcs.device).gather(1, arcs)
    is_inside = send(torch.arange(arcs.shape[1]) < lengths.cpu()[:, None], arcs.device)
    return totals, states.where(is_inside & totals.isfinite()[:, None], -1)


def mmi_loss(
    emissions: Tensor,
    lengths: Tensor,
    numerators: Sequence[HmmGraph],
    denominator: HmmGraph,
    *,
    scale: float = 1.0,
    transitions: Tensor | None = None,
    margins: Tensor | None = None,
) -> Tensor:
    """Return the lattice-free MMI loss: minus each transcript's log posterior among all paths.

    Args:
        emissions: [B, T, states], as for `forward_backward`. They need not be normalized.
        lengths: Each utterance's number of frames, [B].
        numerators: The graph of each utterance's transcript.
        denominator: The graph of all that might have been said.
        scale: Multiplies the emissions and the transitions, but not the graphs' own scores.
        transitions: As for `forward_backward`.
        margins: [B, T, states], which are added to the scaled emissions in the denominator alone.

    Returns:
        The losses [B] in float64. Without margins none is negative, provided that each numerator
        is a part of the denominator, as in a `Batch`. An utterance that either graph cannot cover
        has a loss of zero, and no gradient. One with a NaN among its scores has a loss of NaN.

    Raises:
        InputError: If the sizes disagree.

    Examples:
        >>> hmm = sslspeech.HMM.random(phones=4, dimension=3, states=1)
        >>> emissions = torch.zeros(1, 1, hmm.states, requires_grad=True)
        >>> loss = sslspeech.mmi_loss(emissions, torch.tensor([1]), [hmm.graph([2])], hmm.graph())
        >>> loss.sum().backward()
        >>> emissions.grad[0, 0].tolist()
        [0.25, 0.25, -0.75, 0.25]
    """
    if isinstance(numerators, HmmGraph):
        raise InputError("mmi_loss needs a list of numerators, one for each utterance")
    require_tensors(emissions=emissions)
    emissions, transitions = _scaled(emissions, transitions, scale)
    said = _log_likelihood(emissions, lengths, numerators, transitions)
    competing = emissions if margins is None else emissions + margins
    anything = _log_likelihood(competing, lengths, denominator, transitions)
    losses = torch.where(said.isfinite() & anything.isfinite(), anything - said, 0.0)
    return with_nan(losses, competing, lengths)


def smbr_loss(
    emissions: Tensor,
    lengths: Tensor,
    alignments: Tensor,
    denominator: HmmGraph,
    *,
    scale: float = 1.0,
    transitions: Tensor | None = None,
    margins: Tensor | None = None,
) -> Tensor:
    """Return the state-level Bayes risk: the expected number of frames in a wrong state.

    The expectation is over all the paths of `denominator`. The other arguments are `mmi_loss`'s.

    Args:
        alignments: Each frame's right state [B, T], as in a `Batch`. Padding is ignored.

    Returns:
        The losses [B] in float64. An utterance that the graph cannot cover has a loss of zero, and
        no gradient. One with a NaN among its scores has a loss of NaN.

    Raises:
        InputError: If the sizes disagree.

    Examples:
        >>> graph = sslspeech.HmmGraph.from_arcs([(0, 0, 0, 0.0), (0, 0, 1, 0.0)], finals=[0])
        >>> emissions = torch.tensor([[[0.2, 0.6], [0.1, 0.4]]]).log()
        >>> loss = sslspeech.smbr_loss(emissions, torch.tensor([2]), torch.tensor([[1, 1]]), graph)
        >>> round(loss.item(), 4)
        0.45
    """
    require_tensors(emissions=emissions, alignments=alignments)
    if alignments.shape != emissions.shape[:2]:
        sizes = list(emissions.shape[:2])
        raise InputError(f"alignments must be {sizes}, not {list(alignments.shape)}")
    emissions, transitions = _scaled(emissions, transitions, scale)
    competing = emissions if margins is None else emissions + margins
    totals, posteriors = forward_backward(competing, lengths, denominator, transitions)
    states = torch.arange(emissions.shape[2], device=emissions.device)
    is_wrong = send(alignments, emissions.device)[..., None] != states
    risks = (posteriors * is_wrong).sum((1, 2), dtype=torch.float64)
    return torch.where(totals.isnan(), totals.detach(), risks)


def _scaled(
    emissions: Tensor, transitions: Tensor | None, scale: float
) -> tuple[Tensor, Tensor | None]:
    """Return both times the acoustic scale, with the emissions in at least single precision."""
    emissions = emissions.to(torch.promote_types(emissions.dtype, torch.float32))
    if scale == 1:
        return emissions, transitions
    return scale * emissions, None if transitions is None else scale * transitions


def _log_likelihood(
    emissions: Tensor, lengths: Tensor, graphs: Graphs, transitions: Tensor | None
) -> Tensor:
    graphs = _checked(emissions, lengths, graphs, transitions)
    return trellis.log_likelihood(*_scored(emissions, graphs, transitions), lengths)


def _checked(
    emissions: Tensor, lengths: Tensor, graphs: Graphs, transitions: Tensor | None
) -> Sequence[HmmGraph]:
    """Refuse sizes that disagree, and return a graph for each utterance."""
    require_tensors(emissions=emissions, lengths=lengths)
    if emissions.dim() != 3 or not len(emissions):
        raise InputError(f"emissions must be [B, T, states], not {list(emissions.shape)}")
    size, _, states = emissions.shape
    graphs = [graphs] * size if isinstance(graphs, HmmGraph) else graphs
    if len(graphs) != size:
        raise InputError(f"a batch of {size} needs as many graphs, not {len(graphs)}")
    if (highest := max(graph.pdfs.max(initial=0) for graph in graphs)) >= states:
        raise InputError(f"a graph has the state {highest}, and the emissions have only {states}")
    if transitions is not None and transitions.shape != (states, 2):
        raise InputError(f"transitions must be [{states}, 2], not {list(transitions.shape)}")
    return graphs


def _scored(
    emissions: Tensor, graphs: Sequence[HmmGraph], transitions: Tensor | None
) -> tuple[list[Fsa], Tensor]:
    """Return the graphs' acceptors, and the scores [B, T, C] that their labels are columns of."""
    if transitions is None:
        return [graph.over_states for graph in graphs], emissions
    emissions = emissions.to(torch.promote_types(emissions.dtype, torch.float32))
    pdfs = send(pdf_table(graphs), emissions.device)
    used = emissions.gather(2, pdfs[:, None].expand(-1, emissions.shape[1], -1))
    scores = with_transitions(used, transitions.to(emissions), pdfs)
    return [graph.fsa for graph in graphs], scores
