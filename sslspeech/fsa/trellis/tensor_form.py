"""Forward-backward and Viterbi as batched tensor operations, exact and on any device."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sslspeech.fsa.graphs.arcs import FINAL, Fsa
from sslspeech.runtime.devices import send
from sslspeech.runtime.ragged import group_logsumexp, group_max, group_sum


class _Union:
    """A batch's graphs side by side, with a step per frame that is one scatter over all arcs."""

    def __init__(self, graphs: Sequence[Fsa], scores: Tensor, lengths: Tensor) -> None:
        def tensor(values: np.ndarray) -> Tensor:
            return send(values, scores.device)

        sizes, counts = np.array([(g.states, len(g.labels)) for g in graphs]).T
        firsts, owners = sizes.cumsum() - sizes, np.repeat(np.arange(len(graphs)), counts)
        sources, targets, labels, weights = (
            np.concatenate([getattr(g, name) for g in graphs])
            for name in ("sources", "targets", "labels", "scores")
        )
        sources, targets = sources + firsts[owners], targets + firsts[owners]
        spoken, finals = labels != FINAL, np.full(sizes.sum(), -np.inf)
        best_finals = finals.copy()
        np.logaddexp.at(finals, sources[~spoken], weights[~spoken])
        np.maximum.at(best_finals, sources[~spoken], weights[~spoken])

        self.batch, self.states = len(graphs), int(sizes.sum())
        self.sources, self.targets = tensor(sources[spoken]), tensor(targets[spoken])
        self.owners, self.weights = tensor(owners[spoken]), tensor(weights[spoken])
        self.columns = tensor((owners * scores.shape[2] + labels)[spoken])
        first_arcs = counts.cumsum() - counts
        self.own_arcs = tensor((np.arange(len(owners)) - first_arcs[owners])[spoken])
        self.state_owners = tensor(np.repeat(np.arange(len(graphs)), sizes))
        self.finals, self.best_finals = tensor(finals), tensor(best_finals)
        self.start = tensor(np.where(np.isin(np.arange(self.states), firsts), 0.0, -np.inf))
        self.lengths = send(lengths, scores.device)
        self.state_lengths = self.lengths.index_select(0, self.state_owners)
        self.frames = scores.detach().transpose(0, 1).flatten(1).unbind(0)

    def arc_scores(self, t: int) -> Tensor:
        """Each arc's weight plus its column's score at frame t, in float64."""
        return self.weights + self.frames[t].index_select(0, self.columns)


def forward_backward(
    graphs: Sequence[Fsa], scores: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """See `trellis.forward_backward`."""
    union = _Union(graphs, scores, lengths)
    alphas = [union.start]
    for t in range(len(union.frames)):
        leaving = alphas[-1].index_select(0, union.sources) + union.arc_scores(t)
        stepped = group_logsumexp(leaving, union.targets, union.states)
        alphas.append(torch.where(union.state_lengths > t, stepped, alphas[-1]))
    totals = group_logsumexp(alphas[-1] + union.finals, union.state_owners, union.batch)

    beta, rows = union.finals, []
    arc_totals, arc_lengths = (x.index_select(0, union.owners) for x in (totals, union.lengths))
    for t in reversed(range(len(union.frames))):
        onward = union.arc_scores(t) + beta.index_select(0, union.targets)
        posteriors = (alphas[t].index_select(0, union.sources) + onward - arc_totals).exp()
        posteriors = torch.where((arc_lengths > t) & arc_totals.isfinite(), posteriors, 0.0)
        rows.append(beta.new_zeros(len(union.frames[t])).index_add_(0, union.columns, posteriors))
        stepped = group_logsumexp(onward, union.sources, union.states)
        beta = torch.where(union.state_lengths > t, stepped, beta)
    occupancy = torch.stack(rows[::-1]).view(len(rows), union.batch, -1).transpose(0, 1)
    return totals, occupancy.to(scores.dtype)


def covariances(graphs: Sequence[Fsa], scores: Tensor, lengths: Tensor, values: Tensor) -> Tensor:
    """See `covariances.covariances`."""
    union = _Union(graphs, scores, lengths)
    by_frame = values.detach().double().transpose(0, 1).flatten(1).unbind(0)

    def joined(logs: Tensor, means: Tensor, groups: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Return each group's log total, and its mean of `means` under the weights `logs`."""
        totals = group_logsumexp(logs, groups, count)
        shares = torch.where(logs.isfinite(), (logs - totals.index_select(0, groups)).exp(), 0.0)
        return totals, group_sum(shares * means, groups, count)

    def step(t: int, last: Sequence[Tensor], origins: Tensor, ends: Tensor) -> list[Tensor]:
        """Return the log totals and mean values of the states, after frame t's arcs."""
        logs = last[0].index_select(0, origins) + union.arc_scores(t)
        means = last[1].index_select(0, origins) + by_frame[t].index_select(0, union.columns)
        stepped = zip(joined(logs, means, ends, union.states), last, strict=True)
        return [torch.where(union.state_lengths > t, new, old) for new, old in stepped]

    forward = [[union.start, torch.zeros_like(union.start)]]
    for t in range(len(by_frame)):
        forward.append(step(t, forward[-1], union.sources, union.targets))
    alpha, before = forward[-1]
    overall = joined(alpha + union.finals, before, union.state_owners, union.batch)
    total, mean, length = (x.index_select(0, union.owners) for x in (*overall, union.lengths))

    backward, rows = [union.finals, torch.zeros_like(union.finals)], []
    for t in reversed(range(len(by_frame))):
        alpha, before = (x.index_select(0, union.sources) for x in forward[t])
        beta, after = (x.index_select(0, union.targets) for x in backward)
        posteriors = (alpha + union.arc_scores(t) + beta - total).exp()
        excess = before + by_frame[t].index_select(0, union.columns) + after - mean
        terms = torch.where((length > t) & total.isfinite(), posteriors * excess, 0.0)
        rows.append(group_sum(terms, union.columns, len(by_frame[t])))
        backward = step(t, backward, union.targets, union.sources)
    gradient = torch.stack(rows[::-1]).view(len(rows), union.batch, -1).transpose(0, 1)
    return gradient.to(scores.dtype)


def viterbi(graphs: Sequence[Fsa], scores: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """See `trellis.viterbi`."""
    union = _Union(graphs, scores, lengths)
    alpha, ways_in = union.start, []
    for t in range(len(union.frames)):
        leaving = alpha.index_select(0, union.sources) + union.arc_scores(t)
        stepped, way_in = _best(leaving, union.targets, union.states)
        alpha = torch.where(union.state_lengths > t, stepped, alpha)
        ways_in.append(way_in)
    totals, state = _best(alpha + union.best_finals, union.state_owners, union.batch)

    path = []
    for t in reversed(range(len(union.frames))):
        arc = ways_in[t].index_select(0, state)
        state = torch.where(union.lengths > t, union.sources.index_select(0, arc), state)
        path.append(union.own_arcs.index_select(0, arc) * (union.lengths > t))
    return totals, torch.stack(path[::-1], 1) * totals.isfinite().unsqueeze(1)


def _best(values: Tensor, groups: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Each group's largest value, and an index at which it stands."""
    peaks = group_max(values, groups, count)
    index = torch.arange(len(values), device=values.device, dtype=values.dtype)
    at_peak = torch.where(values == peaks.index_select(0, groups), index, -math.inf)
    return peaks, group_max(at_peak, groups, count).clamp(min=0).long()
