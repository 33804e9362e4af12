"""Reductions over ragged groups along a tensor's first dimension. `groups` gives each row's."""

import math

import torch
from torch import Tensor


def group_sum(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """[N, ...] to [count, ...]."""
    return values.new_zeros(count, *values.shape[1:]).index_add_(0, groups, values)


def group_max(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """[N, ...] to [count, ...], without gradient; -inf for an empty group."""
    index = groups.view(-1, *[1] * (values.dim() - 1)).expand_as(values)
    peaks = values.new_full((count, *values.shape[1:]), -math.inf)
    return peaks.scatter_reduce_(0, index, values.detach(), "amax")


def group_logsumexp(values: Tensor, groups: Tensor, count: int) -> Tensor:
    """[N, ...] to [count, ...], shifted by each group's own maximum so that none underflows."""
    peaks = group_max(values, groups, count)
    shift = peaks.clamp(min=torch.finfo(values.dtype).min).index_select(0, groups)
    # The clamp is far below rounding, and keeps exp away from slow denormal results.
    return peaks + group_sum((values - shift).clamp(min=-60.0).exp(), groups, count).log()
