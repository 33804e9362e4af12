"""Growing mixtures by splitting their heaviest Gaussians."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from sslspeech.models.gaussians import Gaussians


class SplitGaussians(NamedTuple):
    """More Gaussians, the size of each group, and each one's source and log share of its weight."""

    gaussians: Gaussians
    sizes: list[int]
    sources: Tensor
    log_shares: Tensor


@torch.no_grad()
def split_gaussians(
    gaussians: Gaussians,
    weights: Tensor,
    sizes: Sequence[int],
    wanted: Sequence[int],
    generator: torch.Generator,
) -> SplitGaussians:
    """Grow consecutive groups from `sizes` toward `wanted`, splitting a Gaussian at most once."""
    counts, device = torch.tensor(sizes), gaussians.standard_means.device
    extra = (torch.tensor(wanted) - counts).clamp(min=0).minimum(counts)
    groups = torch.repeat_interleave(counts)
    order = weights.cpu().argsort(descending=True, stable=True)
    order = order[groups[order].argsort(stable=True)]
    halved = torch.arange(len(order)) - (counts.cumsum(0) - counts)[groups] < extra[groups]
    regrouped = torch.cat([groups, groups[halved]]).argsort(stable=True)
    sources = torch.cat([order, order[halved]])[regrouped].to(device)
    signs = torch.cat([halved.double(), -halved[halved].double()])[regrouped].to(device)

    larger = gaussians.select(sources)
    larger.standard_means.add_(signs[:, None] * _split_offsets(gaussians, generator)[sources])
    return SplitGaussians(larger, (counts + extra).tolist(), sources, -signs.abs().log1p())


def _split_offsets(gaussians: Gaussians, generator: torch.Generator) -> Tensor:
    """How far each half of a split Gaussian moves from its mean, [G, D]."""
    if gaussians.covariance.is_matrix:
        # A matrix can absorb two clusters, so EM would hardly widen a small split. Go to the
        # centres of the two halves, along the longest axis.
        values, vectors = torch.linalg.eigh(gaussians.covariances())
        offsets = (2 / torch.pi * values[:, -1:]).sqrt() * vectors[:, :, -1]
        return offsets.expand_as(gaussians.standard_means)
    noise = torch.randn(gaussians.standard_means.shape, generator=generator, dtype=torch.float64)
    return 0.2 * gaussians.factors() * noise.to(gaussians.standard_means.device)
