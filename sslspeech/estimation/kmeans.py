"""k-means under any distance, from centroids found by binary splitting."""

from collections.abc import Callable

import torch
from torch import Tensor

from sslspeech.runtime.ragged import group_sum

ITERATIONS = 5
BLOCK_VALUES = 1 << 18
NUDGE = 0.01

Distance = Callable[[Tensor, Tensor], Tensor]


def squared_distance(first: Tensor, second: Tensor) -> Tensor:
    """Over the last axis."""
    return (first - second).square().sum(-1)


def nearest(items: Tensor, centroids: Tensor, distance: Distance) -> tuple[Tensor, Tensor]:
    """Each item's least distance [N], and its centroid [N]."""
    blocks = items.split(max(1, BLOCK_VALUES // centroids.numel()))
    least, index = zip(*(distance(x[:, None], centroids).min(1) for x in blocks), strict=True)
    return torch.cat(least), torch.cat(index)


def split_kmeans(items: Tensor, count: int, distance: Distance = squared_distance) -> Tensor:
    """The cluster [N] of each item. Each round splits the more distorted half of the clusters.

    The two parts start on either side of the mean, toward the cluster's farthest item.
    """
    centroids = items.mean(0, keepdim=True)
    distances, clusters = nearest(items, centroids, distance)
    while len(centroids) < count:
        worst = group_sum(distances, clusters, len(centroids)).argsort(descending=True, stable=True)
        worst = worst[: min(count - len(centroids), max(1, len(centroids) // 2))]
        farthest = torch.stack([(distances * (clusters == index)).argmax() for index in worst])
        nudges = NUDGE * (items[farthest] - centroids[worst])
        centroids = torch.cat([centroids.index_add(0, worst, -nudges), centroids[worst] + nudges])
        for _ in range(ITERATIONS):
            distances, clusters = nearest(items, centroids, distance)
            sizes = group_sum(torch.ones_like(items), clusters, len(centroids))
            means = group_sum(items, clusters, len(centroids)) / sizes
            centroids = torch.where(sizes > 0, means, centroids)
    return clusters
