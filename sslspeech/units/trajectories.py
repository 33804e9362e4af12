"""Segments as quadratic trajectories, and a mixture of those (Gish and Ng, 1993).

A trajectory [3, D] holds the coefficients of 1, τ and τ², for τ from 0 to 1 across the segment.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sslspeech.runtime.precision import exact_products
from sslspeech.runtime.ragged import group_sum

TERMS = 3


class Segments(NamedTuple):
    """The sufficient statistics of N segments, with Φ the matrix of each one's powers of τ.

    Attributes:
        grams: [N, 3, 3], ΦᵀΦ. Its first entry is the number of frames.
        crosses: [N, 3, D], ΦᵀX.
        squares: [N, D], the sum of squared frames.
    """

    grams: Tensor
    crosses: Tensor
    squares: Tensor

    @classmethod
    def of(cls, frames: Tensor, lengths: Tensor) -> "Segments":
        """Compute the statistics of consecutive segments from their `frames` [T, D].

        `lengths` [N] must be on the CPU, and each must be at least 3.
        """
        owners = torch.repeat_interleave(lengths)
        steps = torch.arange(len(owners)) - (lengths.cumsum(0) - lengths)[owners]
        powers = (steps.double() / (lengths[owners] - 1))[:, None] ** torch.arange(TERMS)
        powers = powers.to(frames)[:, :, None]
        owners = owners.to(frames.device)
        parts = powers * powers.mT, powers * frames[:, None], frames.square()
        return cls(*(group_sum(part, owners, len(lengths)) for part in parts))

    @classmethod
    def joined(cls, parts: Sequence["Segments"]) -> "Segments":
        """Concatenate several sets of segments, in order."""
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    def to(self, device: torch.device) -> "Segments":
        """Return the same segments on `device`."""
        return Segments(*(part.to(device) for part in self))

    def trajectories(self) -> Tensor:
        """Return each segment's least-squares trajectory, [N, 3, D]."""
        return torch.linalg.solve_ex(self.grams.double(), self.crosses.double())[0].to(self.crosses)

    def flat(self) -> Tensor:
        """Return `grams`, `crosses` and `squares` side by side, [N, 9 + 4 D]."""
        return torch.cat([part.flatten(1) for part in self], 1)


def area_between(first: Tensor, second: Tensor) -> Tensor:
    """Return the area between trajectories [..., 3, D], summed over D. They broadcast.

    The difference is integrated piece by piece between its roots.
    """
    a, b, c = (first - second).unbind(-2)
    root = (b * b - 4 * a * c).clamp(min=0).sqrt()
    q = -0.5 * (b + torch.copysign(root, b))  # This form stays exact as c goes to zero.
    # Without real roots these are just two points, and cutting there changes nothing.
    one = (q / c).nan_to_num(0.0).clamp(0, 1)
    other = (a / q).nan_to_num(0.0).clamp(0, 1)

    def integral_to(t: Tensor) -> Tensor:
        return t * (a + t * (b / 2 + t * c / 3))

    low = integral_to(one.minimum(other))
    high = integral_to(one.maximum(other))
    return (low.abs() + (high - low).abs() + (a + b / 2 + c / 3 - high).abs()).sum(-1)


class TrajectoryMixture(nn.Module):
    """M Gaussians whose means follow trajectories, with diagonal covariances.

    Attributes:
        trajectories: [M, 3, D].
        log_variances: [M, D].
    """

    def __init__(self, count: int, dimension: int) -> None:
        super().__init__()
        self.trajectories = nn.Parameter(torch.zeros(count, TERMS, dimension, dtype=torch.float64))
        self.log_variances = nn.Parameter(torch.zeros(count, dimension, dtype=torch.float64))
        self.weight_logits = nn.Parameter(torch.zeros(count, dtype=torch.float64))

    def forward(self, segments: Segments) -> Tensor:
        """Return log(weight · density) [N, M] of each segment under each component.

        It takes one matrix product.
        """
        precisions = (-self.log_variances).exp()
        linear = self.trajectories * precisions[:, None]
        quadratic = -0.5 * linear @ self.trajectories.mT
        per_frame = -0.5 * (self.log_variances + math.log(2 * math.pi)).sum(1, keepdim=True)
        quadratic = quadratic.flatten(1) + nn.functional.pad(per_frame, (0, TERMS**2 - 1))
        weights = torch.cat([quadratic, linear.flatten(1), -0.5 * precisions], 1)
        with exact_products(weights.device):
            return segments.flat().double() @ weights.T + self.weight_logits.log_softmax(0)
